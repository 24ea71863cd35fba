"""Self-contained HTML pages with SVG charts."""
