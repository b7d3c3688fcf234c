COMPILER: str
PADDING: int
LOG_CODE: float
DIRECTION_STEP: int
DIRECTION_LIMIT: int
OPERAND_COUNT: int
ROW_STAT_PLACES: dict[str, int]
CLASS_FORMS: dict[str, int]
OPCODES: dict[str, int]

def available() -> list[str]: ...
def in_use() -> str: ...
def select(name: str) -> None: ...
def take_exponentials(tiles: int) -> int: ...
