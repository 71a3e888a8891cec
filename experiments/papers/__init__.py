"""The tables and figures of the five source papers, printed beside computed."""
