#include "segfs/check/rules.h"

struct rule {
	int (*for_object)(struct checker *checker, uint64_t object);
	int (*for_inode)(struct checker *checker, struct inode *inode);
	bool again; /* only needed because mending changes what an earlier rule counted */
};

/* Mending takes a pass for each, since each counts on those before it for all objects. */
static const struct rule rules[] = {
	{.for_object = rule_inode},    {.for_inode = rule_records},
	{.for_inode = rule_contents},  {.for_inode = rule_links},
	{.for_inode = rule_reachable}, {.for_inode = rule_records, .again = true},
	{.for_object = rule_master},
};

#define RULES (sizeof(rules) / sizeof(rules[0]))

static int apply(struct checker *checker, const struct rule *rule, uint64_t object)
{
	struct inode inode;
	int rc;

	if (rule->again && !checker->mending)
		return 0;
	if (rule->for_object)
		return rule->for_object(checker, object);
	PERSIST(rc, inode_load(&checker->op, object, &inode));
	if (rc)
		return rc == -ENOENT || rc == -EIO ? 0 : rc;
	return rule->for_inode(checker, &inode);
}

static int pass(struct checker *checker, const struct rule *first, size_t count)
{
	uint64_t object = 0, done = 0;
	int rc;

	while ((rc = scan_next_object(&checker->engine->index, &object)) > 0) {
		rc = checker_progress(
			checker, checker->mending ? "mending names" : "checking names", ++done, 0);
		for (size_t i = 0; !rc && i < count; i++)
			rc = apply(checker, &first[i], object);
		op_move_on(&checker->op);
		if (rc)
			break;
	}
	return rc;
}

int rules_apply(struct checker *checker)
{
	size_t step = checker->mending ? 1 : RULES;
	/* The root must be there even if no record of it is. */
	int rc = rule_inode(checker, SEGFS_ROOT);

	for (size_t i = 0; !rc && i < RULES; i += step)
		rc = pass(checker, &rules[i], step);
	return rc;
}
