/* Assertions for all C tests. A failed one prints why and does not return. */
#ifndef TESTS_SUPPORT_CHECK_H
#define TESTS_SUPPORT_CHECK_H

#include <stddef.h>
#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

#define FAIL(...) check_fail(__FILE__, __LINE__, __VA_ARGS__)
#define CHECK(condition) ((condition) ? (void)0 : FAIL("%s is false", #condition))

/* These compare as int64_t, and print both values. */
#define CHECK_EQ(a, b) check_equal(__FILE__, __LINE__, #a, (int64_t)(a), (int64_t)(b))
#define CHECK_LE(a, b) check_at_most(__FILE__, __LINE__, #a " <= " #b, (int64_t)(a), (int64_t)(b))
#define CHECK_OK(call) CHECK_EQ(call, 0)

/* Each test program defines this: it ends the test, or the program, as failed. */
_Noreturn void check_abandon(const char *file, int line, const char *message);

_Noreturn void check_fail(const char *file, int line, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
void check_equal(const char *file, int line, const char *text, int64_t actual, int64_t expected);
void check_at_most(const char *file, int line, const char *text, int64_t low, int64_t high);

/* Zeroed memory, never NULL. Release it with free(). */
void *check_alloc(size_t size) __attribute__((returns_nonnull, malloc));

#endif
