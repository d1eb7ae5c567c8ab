/* The subcommands, one to a file in this directory. tools/main.c lists them. */
#ifndef TOOLS_CMD_COMMANDS_H
#define TOOLS_CMD_COMMANDS_H

#include "tools/cli.h"

extern const struct command command_cat;
extern const struct command command_config;
extern const struct command command_diff;
extern const struct command command_digest;
extern const struct command command_export;
extern const struct command command_fsck;
extern const struct command command_history;
extern const struct command command_import;
extern const struct command command_info;
extern const struct command command_ls;
extern const struct command command_mkfs;
extern const struct command command_mount;
extern const struct command command_nohistory;
extern const struct command command_prune;
extern const struct command command_purge;
extern const struct command command_receive;
extern const struct command command_repack;
extern const struct command command_replicate;
extern const struct command command_rollback;
extern const struct command command_scrub;
extern const struct command command_send;
extern const struct command command_snapshot;
extern const struct command command_sync;
extern const struct command command_umount;
extern const struct command command_undo;
extern const struct command command_volume;

#endif
