/* The potential of point charges, for assembly/potentials/. All points have three coordinates. */
#ifndef PYHFRAC_CHARGES_H
#define PYHFRAC_CHARGES_H

#include "../tables.h"

enum { MOST_COLUMNS = 2 };

/* out[i][c] += Σ charges[j][c] k(|targets[i] − sources[j]|²), for each of at most MOST_COLUMNS columns c. */
typedef void AddCharges(const Power *k, const double *sources, const double *charges, int64_t count, int columns,
                        const double *targets, int64_t target_count, double *out);

AddCharges add_charges_baseline, add_charges_avx2;

#endif
