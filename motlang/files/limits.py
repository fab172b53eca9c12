"""The limits that make a file from anyone safe to open. docs/model-files.md states them."""

#: Far past any model that a person writes, and parsed in seconds.
MODEL_BYTES = 10_000_000
#: Each cell becomes a Python object, so a table this large takes a few gigabytes.
TABLE_BYTES = 250_000_000
TABLE_CELLS = 30_000_000
#: For the process that reads one workbook: bytes, and seconds of a processor.
WORKBOOK_MEMORY, WORKBOOK_SECONDS = 3 * 2**30, 120
#: A large photograph, which is held as several arrays of floats.
IMAGE_PIXELS = 25_000_000
#: Frames of an image among which its main picture is sought.
IMAGE_FRAMES = 100
#: Rows with content among which a table's header must be.
HEADER_ROWS = 100
#: Parts of a dotted TOML key; the parser's memory grows with their square.
KEY_PARTS = 50
#: Python's parser, and the walk over its tree, would run out of stack not far past these.
FORMULA_CHARACTERS = 100_000
FORMULA_DEPTH = 100
#: Operations in all the formulas of a file, once their loops are written out.
FORMULA_STEPS = 2_000_000
#: A higher power of any number from 2 up overflows, or nearly does.
EXPONENT = 1_000
#: So many are made and compiled in seconds.
VARIABLES = 100_000
#: Atoms' coordinates and entries of data, over the whole file.
ENTRIES = 30_000_000
#: SciPy finds so many quantiles in seconds.
DISTRIBUTION_ATOMS = 1_000_000
