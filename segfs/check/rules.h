/*
 * What must hold of each object in the present. A rule tells of each breach, and if
 * the checker is mending puts it right, in transactions of its own. None gives RETRY.
 */
#ifndef SEGFS_CHECK_RULES_H
#define SEGFS_CHECK_RULES_H

#include "segfs/check/checker.h"

/* rule_inode.c: whatever has live records has an inode that can be read. */
int rule_inode(struct checker *checker, uint64_t object);
/* The type of file that has such a record. */
uint32_t type_implied(const struct record *record);

/* rule_records.c: each record belongs where it is; a directory counts its entries. */
int rule_records(struct checker *checker, struct inode *inode);

/* rule_contents.c: a file's extents match its inode; a link has a target. */
int rule_contents(struct checker *checker, struct inode *inode);

/* rule_links.c: names match the link count; the root leads to every directory. */
int rule_links(struct checker *checker, struct inode *inode);
int rule_reachable(struct checker *checker, struct inode *inode);

/* rule_master.c: the master lists every segment that has records of the object. */
int rule_master(struct checker *checker, uint64_t object);

/* ---- mend.c. Each is a transaction, and does nothing unless the checker is mending. ---- */

int mend_store(struct checker *checker, const struct inode *inode);
int mend_delete(struct checker *checker, const struct record *record);
/* Adds a record with no data; from its own create TID, if it has one. */
int mend_put(struct checker *checker, struct record record, bool past_only);
/* Adds a loss record (loss.h) that is visible from `from` on, unless there is one already. */
int mend_doubt(struct checker *checker, uint64_t object, uint64_t key, uint64_t from,
               uint64_t horizon, bool past_only);

/* The object's first record in a view, leaving out masters and the inode; or -ENOENT. */
int first_record(struct checker *checker, uint64_t at, uint64_t object, struct record *record);

#endif
