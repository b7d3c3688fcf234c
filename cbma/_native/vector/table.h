/* Compiles every routine for the including file's instruction set and lists them in OPS_TABLE. */
#include "lanes.h"
#include "elementary.h"
#include "moments.h"
#include "sweep.h"
#include "classes.h"
#include "products.h"
#include "brackets.h"
#include "bytecode.h"
#include "curves.h"
#include "models.h"
#include "nodes.h"
#include "processes.h"
#include "pairs.h"
#include "posterior_score.h"
#include "bells.h"
#include "loo_score.h"
#include "tail_score.h"
#include "conjugate.h"
#include "closed_form.h"

const cbma_ops OPS_TABLE = {
    .name = OPS_NAME,
    .lanes = DOUBLES,
    .sweep = sweep,
    .sweep_classes = sweep_classes,
    .gather = gather,
    .extremes = extremes,
    .peak = peak,
    .weigh = weigh,
    .project = project,
    .distance = distance,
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
    .add_models = add_models,
    .normalise_models = normalise_models,
    .summarise_tile = summarise_tile,
    .node_spread = node_spread,
    .empty_pool = empty_pool,
    .point_excess = point_excess,
    .span_models = span_models,
    .span_far_tail = span_far_tail,
    .bound_excess = bound_excess,
    .student_mixture = student_mixture,
    .solve_rows = solve_rows,
    .weight_below = weight_below,
    .take_between = take_between,
    .select_among_few = select_among_few,
};
