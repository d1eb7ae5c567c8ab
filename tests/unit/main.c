/* segfs-unit [--list] [SUITE | SUITE.TEST]...: runs the CUnit tests, by default all of them. */
#include <CUnit/Basic.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/unit/unit.h"

static struct test {
	char suite[64];
	const char *name;
	void (*run)(void);
} tests[1024];
static size_t test_count;

void unit_register(const char *file, const char *name, void (*test)(void))
{
	const char *base = basename(file);
	struct test *entry = &tests[test_count];

	CHECK(test_count < COUNT(tests));
	test_count++;
	snprintf(entry->suite, sizeof(entry->suite), "%.*s", (int)strcspn(base, "."), base);
	entry->name = name;
	entry->run = test;
}

void check_abandon(const char *file, int line, const char *message)
{
	/* CUnit leaves a test by longjmp(), which only the test's own thread can do. */
	if (gettid() == getpid() && CU_is_test_running())
		CU_assertImplementation(CU_FALSE, (unsigned)line, message, file, "", CU_TRUE);
	fprintf(stderr, "%s:%d: %s\n", file, line, message);
	abort();
}

static bool selected(const struct test *test, char **names, int count)
{
	size_t len = strlen(test->suite);

	for (int i = 0; i < count; i++)
		if (strncmp(names[i], test->suite, len) == 0 &&
		    (!names[i][len] ||
		     (names[i][len] == '.' && strcmp(names[i] + len + 1, test->name) == 0)))
			return true;
	return count == 0;
}

static void add_to_registry(const struct test *test)
{
	CU_pSuite suite = CU_get_suite(test->suite);

	if (!suite)
		suite = CU_add_suite(test->suite, NULL, NULL);
	CHECK(suite && CU_add_test(suite, test->name, test->run));
}

int main(int argc, char **argv)
{
	bool list = argc > 1 && strcmp(argv[1], "--list") == 0;
	int first = list ? 2 : 1;
	int status = 0;

	CHECK_EQ(CU_initialize_registry(), CUE_SUCCESS);
	for (const struct test *test = tests; test < tests + test_count; test++) {
		if (!selected(test, argv + first, argc - first))
			continue;
		add_to_registry(test);
		if (list)
			printf("%s.%s\n", test->suite, test->name);
	}
	if (CU_get_registry()->uiNumberOfTests == 0) {
		fprintf(stderr, "no such test; usage: %s [--list] [SUITE | SUITE.TEST]...\n",
		        argv[0]);
		status = 2;
	} else if (!list) {
		CU_basic_set_mode(CU_BRM_VERBOSE);
		status = CU_basic_run_tests() != CUE_SUCCESS || CU_get_number_of_failures() > 0;
	}
	CU_cleanup_registry();
	return status;
}
