"""All reading of FCI files, and what leans on the inside of Satpy's FCI reader."""
