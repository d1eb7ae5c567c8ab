/* Linked with --wrap: recovery accepts a commit without looking at its data. */
#include "segfs/log/validate.h"

__typeof__(commit_check_data) __wrap_commit_check_data;

int __wrap_commit_check_data(struct volume *vol, const struct commit *commit)
{
	(void)vol;
	(void)commit;
	return 0;
}
