/*
 * Declares CUnit tests. A source file is a suite, and a test registers itself:
 *
 *	TEST(adds_up) { CHECK_EQ(1 + 1, 2); }
 *	FS_TEST(has_a_root) { stat_of(f->fs, SEGFS_NOW, SEGFS_ROOT); }
 *	FS_TEST_WITH(is_small, .size = 16 * MIB) { ... }
 *
 * The last two get a fresh `struct fixture *f`, made from a struct setup.
 */
#ifndef TESTS_UNIT_UNIT_H
#define TESTS_UNIT_UNIT_H

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "tests/support/fixture.h"

#define NOW SEGFS_NOW
#define ROOT SEGFS_ROOT

void unit_register(const char *file, const char *name, void (*test)(void));

#define TEST(name)                                                                                 \
	static void test_##name(void);                                                             \
	__attribute__((constructor)) static void register_##name(void)                             \
	{                                                                                          \
		unit_register(__FILE__, #name, test_##name);                                       \
	}                                                                                          \
	static void test_##name(void)

#define FS_TEST_WITH(name, ...)                                                                    \
	static void body_##name(struct fixture *f);                                                \
	TEST(name)                                                                                 \
	{                                                                                          \
		struct fixture *f = fixture_new((struct setup){__VA_ARGS__});                      \
                                                                                                   \
		body_##name(f);                                                                    \
		fixture_free(f);                                                                   \
	}                                                                                          \
	static void body_##name(struct fixture *f)

#define FS_TEST(name) FS_TEST_WITH(name, .codec = SEGFS_CODEC_LZ4)

#endif
