"""Chooses, at run time, which instruction set's vector routines the kernels call."""

from libc.string cimport memset

cdef extern from *:
    """
    /* Lists the tables that this processor can run, slowest first. */
    static int cbma_runnable(const cbma_ops **tables) {
        int count = 0;
        tables[count++] = &cbma_ops_portable;
    #if CBMA_X86
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
            tables[count++] = &cbma_ops_avx2;
            if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
                tables[count++] = &cbma_ops_avx512;
        }
    #endif
        return count;
    }
    #define CBMA_QUOTED(name) #name,
    static const char *cbma_operation_names[] = {CBMA_OPERATIONS(CBMA_QUOTED)};
    """
    int cbma_runnable(const Ops** tables)
    const char** cbma_operation_names
    const int CBMA_OPERATION_COUNT
    const char* __VERSION__

cdef const Ops* tables[3]
cdef int table_count = cbma_runnable(tables)
cdef const Ops* chosen = tables[table_count - 1]

COMPILER = __VERSION__.decode()
PADDING = PAD
DIRECTION_STEP, DIRECTION_LIMIT = DIRECTION_GROUP, MOST_DIRECTIONS
OPERAND_COUNT = INSTRUCTION_WIDTH - OPERANDS
ROW_STAT_PLACES = {"mean": ROW_MEAN, "rest": ROW_REST, "least": ROW_LEAST, "scale": ROW_SCALE}
CLASS_FORMS = {
    "binary logit": BINARY_LOGIT,
    "binary probability": BINARY_PROBABILITY,
    "logits": CLASS_LOGITS,
    "probabilities": CLASS_PROBABILITIES,
    "cutpoints": CUTPOINTS,
}
OPCODES = {cbma_operation_names[code].decode(): code for code in range(CBMA_OPERATION_COUNT)}


cdef const Ops* current_ops() noexcept nogil:
    return chosen


def available():
    """The names of the instruction sets that this processor runs, slowest first."""
    return [tables[i].name.decode() for i in range(table_count)]


def in_use():
    return chosen.name.decode()


def select(name):
    global chosen
    names = available()
    if name not in names:
        raise ValueError(f"CBMA_SIMD is {name!r}, but this processor runs only {names}.")
    chosen = tables[<int>names.index(name)]


def take_exponentials(Py_ssize_t tiles):
    """Runs the kernels' fastest exponential in the cache, for benchmarks. Returns how many."""
    cdef float[CANDIDATES * TILE_DRAWS * STRIP] powers
    cdef float[PROJECTION * CANDIDATES * STRIP] moments
    cdef float root = 1
    memset(powers, 0, sizeof(powers))
    memset(moments, 0, sizeof(moments))
    for _ in range(tiles):
        chosen.add_tile(powers, &root, False, NULL, 0, NULL, 0, moments, NULL)
    return tiles * CANDIDATES * TILE_DRAWS * STRIP
