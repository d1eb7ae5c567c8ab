# The test programs, built by make check and run by tests/run.
EXTRA_DIST += tests/run tests/runner.py tests/bench tests/mount tests/fuzz/run tests/release tests/frozen

if HAVE_CUNIT

check_LTLIBRARIES += tests/libsupport.la
tests_libsupport_la_SOURCES = \
	tests/support/atlas.c tests/support/atlas.h \
	tests/support/check.c tests/support/check.h \
	tests/support/feed.c tests/support/feed.h \
	tests/support/findings.c tests/support/findings.h \
	tests/support/fixture.c tests/support/fixture.h \
	tests/support/memdev.c tests/support/memdev.h \
	tests/support/peer.c tests/support/peer.h \
	tests/support/rack.c tests/support/rack.h \
	tests/support/rng.c tests/support/rng.h \
	tests/support/tape.c tests/support/tape.h \
	tests/support/world.c tests/support/world.h
TEST_LIBS = tests/libsupport.la libengine.la

check_LTLIBRARIES += tests/libsim.la
tests_libsim_la_SOURCES = \
	tests/sim/compare.c tests/sim/compare.h \
	tests/sim/model.c tests/sim/model.h \
	tests/sim/ops.h tests/sim/ops_history.c tests/sim/ops_inodes.c tests/sim/ops_names.c \
	tests/sim/ops_devices.c tests/sim/ops_devices.h \
	tests/sim/ops_transaction.c \
	tests/sim/power.c tests/sim/power.h \
	tests/sim/program.c tests/sim/program.h \
	tests/sim/workload.c tests/sim/workload.h
SIM_LIBS = tests/libsim.la $(TEST_LIBS)

check_PROGRAMS += tests/segfs-model tests/segfs-crash
tests_segfs_model_SOURCES = tests/sim/model_main.c
tests_segfs_model_LDADD = $(SIM_LIBS)
tests_segfs_crash_SOURCES = tests/sim/crash_main.c
tests_segfs_crash_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/segfs-mirror
tests_segfs_mirror_SOURCES = tests/sim/mirror_main.c tests/sim/link.c tests/sim/cluster.h
tests_segfs_mirror_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/segfs-damage
tests_segfs_damage_SOURCES = tests/sim/damage_main.c tests/sim/audit.c tests/sim/audit.h
tests_segfs_damage_LDADD = $(SIM_LIBS)

# Only tests/fuzz/run builds these: they need clang.
EXTRA_PROGRAMS = tests/segfs-fuzz-image tests/segfs-fuzz-stream
tests_segfs_fuzz_image_SOURCES = tests/fuzz/image.c
tests_segfs_fuzz_image_LDFLAGS = -fsanitize=fuzzer
tests_segfs_fuzz_image_LDADD = $(TEST_LIBS)
tests_segfs_fuzz_stream_SOURCES = tests/fuzz/stream.c
tests_segfs_fuzz_stream_LDFLAGS = -fsanitize=fuzzer
tests_segfs_fuzz_stream_LDADD = $(TEST_LIBS)

# The simulator again, each time with one of the engine's safeguards removed.
check_PROGRAMS += tests/segfs-crash-no-flush tests/segfs-crash-no-salt \
	tests/segfs-crash-no-data-check
tests_segfs_crash_no_flush_SOURCES = tests/sim/crash_main.c tests/sim/mutant_no_flush.c
tests_segfs_crash_no_flush_LDFLAGS = -Wl,--wrap=segfs_open
tests_segfs_crash_no_flush_LDADD = $(SIM_LIBS)
tests_segfs_crash_no_salt_SOURCES = tests/sim/crash_main.c tests/sim/mutant_no_salt.c
tests_segfs_crash_no_salt_LDFLAGS = -Wl,--wrap=checksum_salt
tests_segfs_crash_no_salt_LDADD = $(SIM_LIBS)
tests_segfs_crash_no_data_check_SOURCES = tests/sim/crash_main.c tests/sim/mutant_no_data_check.c
tests_segfs_crash_no_data_check_LDFLAGS = -Wl,--wrap=commit_check_data
tests_segfs_crash_no_data_check_LDADD = $(SIM_LIBS)

check_PROGRAMS += tests/segfs-unit
tests_segfs_unit_LDADD = libsnapshot.la $(SIM_LIBS) $(CUNIT_LIBS)
tests_segfs_unit_SOURCES = tests/unit/main.c tests/unit/unit.h
include tests/unit/local.mk

endif
