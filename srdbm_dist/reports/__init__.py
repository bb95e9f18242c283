"""The templates and image rendering for self-contained HTML reports."""
