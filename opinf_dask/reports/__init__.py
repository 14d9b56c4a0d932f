"""The sections of the report, and its template."""
