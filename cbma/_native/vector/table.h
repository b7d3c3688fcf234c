/* Compiles every routine for the including file's instruction set and lists them in OPS_TABLE. */
#include "lanes.h"
#include "elementary.h"
#include "draws/moments.h"
#include "draws/sweep.h"
#include "draws/classes.h"
#include "brackets.h"
#include "draws/tails.h"
#include "draws/bytecode.h"
#include "draws/panel.h"
#include "exact/models.h"
#include "exact/processes.h"
#include "exact/pairs.h"
#include "exact/posterior_score.h"
#include "exact/t_terms.h"
#include "exact/loo_score.h"
#include "exact/tail_score.h"
#include "exact/closed_form.h"

static const cbma_score *const scores[] = {&posterior_score, &loo_score, &tail_score, NULL};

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
    .weigh_exactly = weigh_exactly,
    .log_totals = log_totals,
    .bound_rows = bound_rows,
    .classify = classify,
    .dot = dot,
    .dot_floats = dot_floats,
    .weighted_sums = weighted_sums,
    .add_products = add_products,
    .run_bytecode = run_bytecode,
    .load_tile = load_tile,
    .load_column = load_column,
    .add_spread = add_spread,
    .curve_powers = curve_powers,
    .log_powers = log_powers,
    .add_tile = add_tile,
    .fit_rows = fit_rows,
    .add_models = add_models,
    .summarise_tile = summarise_tile,
    .node_spread = node_spread,
    .empty_pool = empty_pool,
    .scores = scores,
    .student_mixture = student_mixture,
    .sum_rivals = sum_rivals,
    .solve_rows = solve_rows,
    .weight_below = weight_below,
    .take_between = take_between,
    .select_among_few = select_among_few,
};
