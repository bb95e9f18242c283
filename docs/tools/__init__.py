"""The tools that build the manual: its generated pages, its website and its screenshots."""
