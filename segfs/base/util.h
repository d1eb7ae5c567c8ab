/* Arithmetic, growable arrays and error messages, for every layer. */
#ifndef SEGFS_BASE_UTIL_H
#define SEGFS_BASE_UTIL_H

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "segfs/segfs.h"

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define NSEC_PER_SEC UINT64_C(1000000000)

/*
 * The engine lock was dropped to do I/O or to wait, so whatever the caller has
 * looked up is stale: it must start its step again. Never leaves the library.
 */
#define RETRY (-ERESTART)

/* Repeats a call that keeps nothing from one try to the next, and sets `rc` to how it ended. */
#define PERSIST(rc, call)                                                                          \
	do                                                                                         \
		(rc) = (call);                                                                     \
	while ((rc) == RETRY)

static inline uint64_t min64(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline uint64_t max64(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

/* a - b, or 0 if that would be negative. */
static inline uint64_t excess(uint64_t a, uint64_t b)
{
	return a > b ? a - b : 0;
}

static inline int compare64(uint64_t a, uint64_t b)
{
	return (a > b) - (a < b);
}

static inline uint64_t round_down(uint64_t value, uint64_t power_of_two)
{
	return value & ~(power_of_two - 1);
}

static inline uint64_t round_up(uint64_t value, uint64_t power_of_two)
{
	return round_down(value + power_of_two - 1, power_of_two);
}

/* A growable array. All zeros is empty. */
#define VEC(type)                                                                                  \
	struct {                                                                                   \
		type *at; /* NOLINT(bugprone-macro-parentheses) */                                 \
		size_t count, capacity;                                                            \
	}

int vec_grow(void *items, size_t *capacity, size_t needed, size_t item_size);
void vec_sort_items(void *items, size_t count, size_t item_size,
                    int (*compare)(const void *, const void *));

/* The items may well be pointers. */
#define vec_item_size(v) sizeof((v)->at[0]) /* NOLINT(bugprone-sizeof-expression) */

/* These two give 0 or -ENOMEM. */
#define vec_reserve(v, more)                                                                       \
	((v)->count + (more) <= (v)->capacity                                                      \
	         ? 0                                                                               \
	         : vec_grow(&(v)->at, &(v)->capacity, (v)->count + (more), vec_item_size(v)))
#define vec_push(v, item) (vec_reserve(v, 1) ? -ENOMEM : ((v)->at[(v)->count++] = (item), 0))
#define vec_sort(v, compare) vec_sort_items((v)->at, (v)->count, vec_item_size(v), compare)
#define vec_free(v) (free((v)->at), (v)->at = NULL, (v)->count = (v)->capacity = 0)

void error_format(struct segfs_error *err, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Fills in `err`, which may be NULL, and evaluates to `code`. */
#define error_set(err, code, ...) (error_format(err, __VA_ARGS__), (code))

/* As error_set(), with "what: " and the code's usual text. */
static inline int error_sys(struct segfs_error *err, int code, const char *what)
{
	char text[128];

	return error_set(err, code, "%s: %s", what, strerror_r(-code, text, sizeof(text)));
}

#endif
