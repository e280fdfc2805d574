"""Price files as people save them: their cells, layouts, dates and numbers."""
