"""The pictures behind `admix.plot`. Importing any module here loads matplotlib."""
