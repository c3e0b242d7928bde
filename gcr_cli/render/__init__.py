"""Result documents as terminal tables, JSON, CSV, Markdown and HTML."""
