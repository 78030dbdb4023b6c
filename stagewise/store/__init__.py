"""Studies in a database: tables, transactions, and the Study itself."""
