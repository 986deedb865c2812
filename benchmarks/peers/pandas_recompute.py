"""Corrects the minutes in plain.db by interpolated checks, and stores their hours."""

import sqlite3
import sys

import numpy as np
import pandas as pd

database = sqlite3.connect("plain.db")
minutes = pd.read_sql("SELECT time, value FROM data WHERE channel = 'so2'", database)
checks = pd.read_sql("SELECT time, zero, span FROM checks WHERE channel = 'so2'", database)

middles = minutes["time"] + 30_000
offset = np.interp(middles, checks["time"], checks["zero"])
gain = np.interp(middles, checks["time"], (checks["span"] - checks["zero"]) / float(sys.argv[1]))
corrected = ((minutes["value"] - offset) / gain).set_axis(pd.to_datetime(minutes["time"], unit="ms"))
hours = corrected.resample("h").agg(["mean", "count"]).query("count >= 45").rename(columns={"mean": "value"})
hours.to_sql("hours", database, if_exists="replace")
database.close()
