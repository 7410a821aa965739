"""From runs and files to results: as numbers, words, exports and figures. No instrument."""
