"""Readers of the files that spreadsheets and statistical offices write.

One pipeline serves them all. Dependencies point down the list:

    population, schedules   the public readers
    bands                   age bands: their ends, subtotals and overlaps
    reshape                 from a table to one row for each value
    measures                what the values are, and their unit
    columns                 what each column of a table holds
    layout                  where the tables of a sheet are
    source                  archives, workbooks and Parquet, as sheets of text cells
    trial                   binary files, tried in a process of their own
    text                    encodings and separators
    values, labels, words   single cells: numbers and dates, ages and years, vocabulary
    limits                  how much is read
"""

from ibmpop._io.population import read_population
from ibmpop._io.schedules import read_pyramid, read_rates

__all__ = ["read_population", "read_pyramid", "read_rates"]
