"""Stores each value of minutes.csv as a row of pandas.db, with no index, no checks and no hours."""

import sqlite3

import pandas as pd

table = pd.read_csv("minutes.csv").melt("time", var_name="channel")
table.to_sql("reading", sqlite3.connect("pandas.db"), index=False)
