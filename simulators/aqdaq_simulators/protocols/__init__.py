"""What each analyzer replies to a request. Nothing here does I/O.

Where a real analyzer's behaviour is not known, they assume this:

- A C-Link `set` in local mode gets "can't, wrong settings". Except on a 49, the flags are a word that changes with the
  gas and means nothing more. The log is full from the start: 1,503 one-minute means, each stamped with its end.
- Over Thermo iSeries Modbus, table number N is address N − 1, low word first. The 48i sends ppb.
- An unknown Teledyne command gets no reply.
- With no data, Bayern-Hessen sets the invalid bit on a Teledyne and sends `--------` on the others, and AK sends `#`.
- A Horiba sends ppm. A Sabio's status is the one field `0`. An ADAM-4068 that has switched a relay answers `>`.
"""
