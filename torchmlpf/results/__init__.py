"""What the filters return, and how it is printed, tabulated and plotted."""
