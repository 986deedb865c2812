"""The one table reader: text, workbooks and Parquet as blocks of cells, and cells as numbers and times."""
