"""Reading, placing, degrading and writing scans."""
