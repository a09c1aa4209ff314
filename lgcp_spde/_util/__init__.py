"""Arrays, errors, validation, dates, files and threads: what every layer needs."""
