"""Tables of numbers, as people and programs save them: CSV, TSV and aligned columns.

What the file shows is taken from it. What it leaves in doubt is refused, with the keyword that
settles it. `read` takes these steps, and none of them holds the whole text:

lines    counts the lines, and keeps a sample from all over the file
body     finds in the sample what a row looks like
heading  decides which lines are titles or the header, by `signs`, and which columns are labels
columns  decides which columns make up the matrix
numbers  converts those, a block of lines at a time
"""
