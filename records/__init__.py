"""The data types that all packages share, and the SQLite store that holds them."""
