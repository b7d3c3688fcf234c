"""What all kernels share.

    team      Worker, and run_team, which shares tasks among threads: the only OpenMP code
    simd      picks the processor's table of vector routines
    vector/   those routines, in C, compiled once for each instruction set; its folders draws/ and
              exact/ serve the two engines
    numerics  root finding and order statistics

A kernel is a Worker subclass. Python makes one instance for each thread, with its own buffers,
and run_team calls their ``run`` without the GIL.
"""
