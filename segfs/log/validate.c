#include "segfs/log/validate.h"

#include "segfs/segment/payload.h"
#include "segfs/segment/table.h"

int commit_check_data(struct volume *vol, const struct commit *commit)
{
	struct record copy, stored;
	struct table table;
	int rc = table_open(&table, vol, commit->serial);

	for (uint32_t i = 0; !rc && i < commit->record_count; i++) {
		commit_record(commit, i, &copy);
		if (!table_get(&table, copy.index, &stored))
			rc = table.unreadable ? -EIO : -EBADMSG;
		else
			rc = payload_verify(vol, &copy);
	}
	table_close(&table);
	return rc;
}
