"""Log files: the native format, as people save it, and the exports of battery cyclers."""
