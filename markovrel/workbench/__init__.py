"""The page in the browser. It uses only the public API."""
