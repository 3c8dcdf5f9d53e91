/* A plant's year, on every lane at once: it stays or exits, and then chooses what to trade.
 * Statuses are 0 neither, 1 export only, 2 import only and 3 both. */
#ifndef FX_TRADE_NESTED_LOGIT_H
#define FX_TRADE_NESTED_LOGIT_H

#include "vector_math.h"

/* A logit choice between x and zero. */
typedef struct {
    vec yes, no;         /* the probabilities of x and of zero, each accurate when tiny */
    vec log_yes, log_no; /* -log_no is also the expected maximum */
} fx_binary;

typedef struct {
    vec prob[4], log_prob[4]; /* of each status, for a plant that stays */
    vec entropy;              /* of prob: the slope of the value of staying in the trade scale */
    vec odds;                 /* the log odds of staying: that value over the exit scale */
    fx_binary stay;
} fx_year;

FX_INLINE fx_binary fx_choose_between(vec x)
{
    fx_binary choice;
    vec zero = vec_zero(), likelier;
    vec odds = vec_exp(vec_max(vec_set(-250.0), vec_sub(zero, vec_abs(x))));
    vec surplus = vec_log1p(odds, &likelier), rarer = vec_mul(odds, likelier);
    vec_mask negative = vec_less(x, zero);
    choice.yes = vec_select(negative, rarer, likelier);
    choice.no = vec_select(negative, likelier, rarer);
    choice.log_yes = vec_sub(vec_min(zero, x), surplus);
    choice.log_no = vec_sub(vec_min(zero, vec_sub(zero, x)), surplus);
    return choice;
}

/* Return log sum exp(x), with each term's share and its log. The largest x is taken out first, so
 * nothing overflows. Shares stop at exp(-250), so that their products stay normal numbers. */
FX_INLINE vec fx_log_sum(const vec x[4], vec share[4], vec log_share[4])
{
    vec best = vec_max(vec_max(x[0], x[1]), vec_max(x[2], x[3])), total = vec_zero();
    for (int d = 0; d < 4; d++) {
        log_share[d] = vec_sub(x[d], best);
        share[d] = vec_exp(vec_max(vec_set(-250.0), log_share[d]));
        total = vec_add(total, share[d]);
    }
    vec log_total = vec_log(total), reciprocal = vec_div(vec_set(1.0), total);
    for (int d = 0; d < 4; d++) {
        share[d] = vec_mul(share[d], reciprocal);
        log_share[d] = vec_sub(log_share[d], log_total);
    }
    return vec_add(best, log_total);
}

/* gain: each status's revenue and discounted future; cost: what it costs from last year's status.
 * Bit d of `allowed` is set if status d may be chosen. A banned one gets prob = log_prob = 0. */
FX_INLINE void fx_choose(const vec gain[4], const vec cost[4], int allowed, double trade_scale,
                         double exit_scale, fx_year *year)
{
    vec scaled[4]; /* against status 0's gain, which can dwarf the differences */
    for (int d = 0; d < 4; d++) {
        vec payoff = vec_sub(vec_sub(gain[d], gain[0]), cost[d]);
        scaled[d] = allowed >> d & 1 ? vec_mul(payoff, vec_set(1 / trade_scale)) : vec_set(-1e300);
    }
    vec staying = vec_fma(fx_log_sum(scaled, year->prob, year->log_prob), vec_set(trade_scale),
                          gain[0]);
    year->entropy = vec_zero();
    for (int d = 0; d < 4; d++) {
        if (!(allowed >> d & 1))
            year->prob[d] = year->log_prob[d] = vec_zero();
        year->entropy = vec_sub(year->entropy, vec_mul(year->prob[d], year->log_prob[d]));
    }
    year->odds = vec_mul(staying, vec_set(1 / exit_scale));
    year->stay = fx_choose_between(year->odds);
}

#endif
