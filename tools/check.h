/* What fsck and scrub share: running segfs_check() on a VOLUME, and wording its outcome. */
#ifndef TOOLS_CHECK_H
#define TOOLS_CHECK_H

#include "segfs/segfs.h"
#include "tools/cli.h"

/*
 * Checks or repairs, with progress. A check syncs the volume's mount first; a repair refuses one.
 * Reports, also when it is stopped (-ECANCELED).
 */
int check_volume(const char *path, struct segfs_check_options options,
                 struct segfs_check_result *result);

/* Prints the path, or failing that the inode's number. */
void check_print_file(const char *path, uint64_t ino);

const char *check_kind_name(enum segfs_finding_kind kind);
/* Prints it as a line. The context is not used. */
void check_print_finding(void *context, const struct segfs_finding *finding);

/* Prints "Checked ..." as a line. */
void check_print_totals(const struct segfs_check_result *result);

/* Prints the advice to repair `volume`, with a command that can be pasted into a shell. */
void check_print_repair_advice(const char *volume);

/* These give NULL without memory. The first has "path", "inode" and "tid", each possibly null. */
json_t *check_json_file(const char *path, uint64_t ino, uint64_t at);
json_t *check_json_totals(const struct segfs_check_result *result);

#endif
