AC_PREREQ([2.69])
AC_INIT([segfs], [1.0.0])
AC_CONFIG_SRCDIR([segfs/segfs.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([build-aux/m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects -Wall])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
dnl A static library would expose the names of all its internal functions.
LT_INIT([disable-static])
m4_ifndef([PKG_PROG_PKG_CONFIG], [m4_fatal([pkg-config is missing; run tools/install-packages])])
PKG_PROG_PKG_CONFIG

AC_ARG_ENABLE([werror],
	[AS_HELP_STRING([--enable-werror], [treat compiler warnings as errors])])
AS_IF([test "x$enable_werror" = xyes], [WERROR=-Werror])
AC_SUBST([WERROR])

PKG_CHECK_MODULES([LZ4], [liblz4])
PKG_CHECK_MODULES([ZSTD], [libzstd])
PKG_CHECK_MODULES([XXHASH], [libxxhash >= 0.8.0])
PKG_CHECK_MODULES([FUSE], [fuse3 >= 3.14])
PKG_CHECK_MODULES([BLKID], [blkid])
PKG_CHECK_MODULES([JANSSON], [jansson])
PKG_CHECK_MODULES([ARCHIVE], [libarchive >= 3.4])
PKG_CHECK_MODULES([ZLIB], [zlib])
PKG_CHECK_MODULES([CRYPTO], [libcrypto])
PKG_CHECK_MODULES([SSL], [libssl >= 1.1.1])

AC_ARG_WITH([ceph],
	[AS_HELP_STRING([--with-ceph], [build the module for rados:// volumes (default: if librados is found)])],
	[], [with_ceph=check])
have_ceph=no
AS_IF([test "x$with_ceph" != xno],
	[AC_CHECK_HEADER([rados/librados.h],
		[AC_CHECK_LIB([rados], [rados_blocklist_add], [have_ceph=yes])])])
AS_IF([test "x$with_ceph$have_ceph" = xyesno],
	[AC_MSG_ERROR([librados 16 or later was not found; run tools/install-packages rados])])
AC_SUBST([RADOS_LIBS], [-lrados])
AM_CONDITIONAL([WITH_CEPH], [test "x$have_ceph" = xyes])
AC_SEARCH_LIBS([dlopen], [dl])
module_dir=$(
	test "x$prefix" = xNONE && prefix=$ac_default_prefix
	test "x$exec_prefix" = xNONE && exec_prefix=$prefix
	eval "dir=\"$libdir\""
	eval "echo \"$dir/$PACKAGE\""
)
AC_DEFINE_UNQUOTED([MODULE_DIR], ["$module_dir"], [Where the command looks for modules.])

PKG_CHECK_MODULES([CUNIT], [cunit], [have_cunit=yes],
	[AC_MSG_NOTICE([CUnit was not found; the tests will not be built])])
AM_CONDITIONAL([HAVE_CUNIT], [test "x$have_cunit" = xyes])

AC_CONFIG_FILES([Makefile segfs/segfs.pc])
AC_OUTPUT
