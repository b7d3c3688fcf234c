/* Compiles every routine for the including file's instruction set and lists them in OPS_TABLE. */
#include "lanes.h"
#include "elementary.h"
#include "moments.h"
#include "sweep.h"
#include "products.h"
#include "bytecode.h"
#include "curves.h"
#include "pairs.h"
#include "posterior_score.h"
#include "loo_score.h"
#include "tail_score.h"
#include "conjugate.h"
#include "closed_form.h"

const cbma_ops OPS_TABLE = {
    .name = OPS_NAME,
    .lanes = DOUBLES,
    .sweep = sweep,
    .gather = gather,
    .extremes = extremes,
    .peak = peak,
    .weigh = weigh,
    .project = project,
    .weigh_exactly = weigh_exactly,
    .log_totals = log_totals,
    .bound_rows = bound_rows,
    .classify = classify,
    .dot = dot,
    .dot_floats = dot_floats,
    .add_products = add_products,
    .run_bytecode = run_bytecode,
    .prepare_curve = prepare_curve,
    .weigh_curve = weigh_curve,
    .fit_rows = fit_rows,
    .combine_rows = combine_rows,
    .span_models = span_models,
    .bound_excess = bound_excess,
    .student_mixture = student_mixture,
    .solve_rows = solve_rows,
    .count_below = count_below,
    .take_between = take_between,
};
