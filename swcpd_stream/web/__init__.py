"""All that a browser sees: the console, the report, and the charts and templates of both."""
