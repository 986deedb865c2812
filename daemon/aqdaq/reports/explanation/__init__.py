"""The way from one hour's value back to its readings, checks, cylinders and analyzer."""
