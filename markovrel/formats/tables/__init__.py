"""Edge lists, rate matrices and other tables, in CSV and Excel."""
