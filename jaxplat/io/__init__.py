"""Files in: text tables, workbooks and the statistical packages' formats."""
