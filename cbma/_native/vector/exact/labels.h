/* The evidence of a training row's rival labels. cbma/tabular/_classes has the algebra. */

/* The sum over the labels c, other than `own`, of exp(`log_weight`) (1 + change)^-power, where the
   change is `shared` + `unit` (residuals[c] + shift (means[c] - [c is `label`])). No term is above
   e. */
static double sum_rivals(const double *residuals, const double *means, ptrdiff_t classes,
                         ptrdiff_t own, ptrdiff_t label, double shared, double unit, double shift,
                         double power, double log_weight) {
    vdouble places, sum = {0};
    UNROLL for (int lane = 0; lane < DOUBLES; lane++) places[lane] = lane;
    for (ptrdiff_t c = 0; c < classes; c += DOUBLES, places += DOUBLES) {
        const vmask is_label = less(magnitude(places - (double)label), splat(0.5));
        const vmask is_rival =
            less(splat(0.5), magnitude(places - (double)own)) & less(places, splat(classes));
        const vdouble error =
            load_first(means + c, classes - c) - where(is_label, splat(1), splat(0));
        const vdouble change =
            shared + unit * (load_first(residuals + c, classes - c) + shift * error);
        const vdouble rarity =
            power * log1p_doubles(where(is_rival, larger(change, splat(-1 + 1e-15)), splat(0)));
        sum += where(is_rival, exp_within(log_weight - rarity, -700, 1), splat(0));
    }
    return total(sum);
}
