/*
 * A leaf of index entries as it is stored: each field is left out if the rows before it predict
 * it, and is otherwise the difference from that prediction. docs/format.md has the rules.
 */
#ifndef SEGFS_INDEX_ROWS_H
#define SEGFS_INDEX_ROWS_H

#include "segfs/index/page.h"

/* Returns the length; or 0 if the page is no such leaf, or needs more room. */
size_t rows_pack(const struct page *page, uint8_t *out, size_t room);
/* False if the bytes are not rows. The page may yet be unsound. */
bool rows_unpack(const uint8_t *bytes, size_t len, struct page *page);

#endif
