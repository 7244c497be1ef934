//! Every change to Lua's sources that `c/overrides.h` cannot make with a macro.

/// A file, a text that it holds once, and what replaces that. `$0` stands for the old text.
type Edit = (&'static str, &'static str, &'static str);

pub const ALL: &[&[Edit]] = &[FIXES, CONFINEMENT, DIALECT, DETERMINISM, METERING];

/// Faults of Lua 5.1.5 that Redis has mended in its copy. `lua-src` has mended CVE-2014-5461.
const FIXES: &[Edit] = &[
    // CVE-2025-49844: the collector could free a chunk's name while it was parsed.
    (
        "lparser.c",
        "luaX_setinput(L, &lexstate, z, luaS_new(L, name));",
        "TString *source = luaS_new(L, name);
         setsvalue2s(L, L->top, source);
         incr_top(L);
         luaX_setinput(L, &lexstate, z, source);",
    ),
    ("lparser.c", "lua_assert(funcstate.prev == NULL);", "L->top--; $0"),
    // CVE-2025-46817: indexes overflowed in `unpack`, and in the lookup under it.
    ("lbaselib.c", "n = e - i + 1;", "n = (long long)e - i < LUAI_MAXCSTACK ? e - i + 1 : 0;"),
    (
        "ltable.c",
        "if (cast(unsigned int, key-1) < cast(unsigned int, t->sizearray))",
        "if (1 <= key && key <= t->sizearray)",
    ),
    // CVE-2025-46819: the count of `=` in a long string's bracket overflowed.
    (
        "llex.c",
        "count++;",
        r#"if (++count > MAX_INT / 4) luaX_lexerror(ls, "invalid long string delimiter", 0);"#,
    ),
    // A pattern could overflow the C stack.
    ("lstrlib.c", "int level;  /* total", "int depth; $0"),
    (
        "lstrlib.c",
        "static const char *match (MatchState *ms, const char *s, const char *p) {",
        r#"static const char *match_items (MatchState *ms, const char *s, const char *p);
         $0
           if (++ms->depth > LUAI_MAXCCALLS) luaL_error(ms->L, "pattern too complex");
           s = match_items(ms, s, p);
           ms->depth--;
           return s;
         }
         static const char *match_items (MatchState *ms, const char *s, const char *p) {"#,
    ),
    ("lstrlib.c", "ms.src_end = s+l1;", "$0 ms.depth = 0;"),
    ("lstrlib.c", "ms.src_end = s+ls;", "$0 ms.depth = 0;"),
    ("lstrlib.c", "ms.src_end = src+srcl;", "$0 ms.depth = 0;"),
];

/// No files, no output and no bytecode. Without `newproxy` there is no userdata, so no finalizer.
const CONFINEMENT: &[Edit] = &[
    ("ldo.c", "((c == LUA_SIGNATURE[0]) ? luaU_undump : luaY_parser)", "luaY_parser"),
    ("lbaselib.c", r#"{"dofile", luaB_dofile},"#, ""),
    ("lbaselib.c", r#"{"loadfile", luaB_loadfile},"#, ""),
    ("lbaselib.c", r#"{"print", luaB_print},"#, ""),
    ("lbaselib.c", "lua_pushcclosure(L, luaB_newproxy, 1);", ""),
    ("lbaselib.c", r#"lua_setglobal(L, "newproxy");"#, "lua_pop(L, 1);"),
];

/// What scripts that were written for Redis expect.
const DIALECT: &[Edit] = &[
    ("lobject.h", "lu_byte lsizenode;", "lu_byte frozen; $0"),
    ("ltable.c", "t->metatable = NULL;", "$0 t->frozen = 0;"),
    ("lvm.c", "TValue *oldval = luaH_set(L, h, key);", "check_thawed(L, h); $0"),
    ("lapi.c", "setobj2t(L, luaH_set(L, hvalue(t),", "check_thawed(L, hvalue(t)); $0"),
    ("lapi.c", "setobj2t(L, luaH_setnum(L, hvalue(o),", "check_thawed(L, hvalue(o)); $0"),
    ("lapi.c", "hvalue(obj)->metatable = mt;", "check_thawed(L, hvalue(obj)); $0"),
    // `pcall` gives the text of a command's error, not its table.
    (
        "lbaselib.c",
        "status = lua_pcall(L, lua_gettop(L) - 1, LUA_MULTRET, 0);",
        r#"$0
         if (status != 0 && lua_istable(L, -1)) {
           lua_getfield(L, -1, "err");
           if (lua_isstring(L, -1)) lua_replace(L, -2); else lua_pop(L, 1);
         }"#,
    ),
    // Lua skips most of a long string, so those that differ little would collide.
    ("lstring.c", "for (l1=l; l1>=step; l1-=step)", "for (l1=hash_words(str, l, &h); l1>0; l1--)"),
    (
        "lstring.c",
        "if (ts->tsv.len == l && (",
        "spend(1); if (ts->tsv.hash == h && ts->tsv.len == l && (",
    ),
];

const DETERMINISM: &[Edit] = &[
    (
        "lobject.c",
        r#"sprintf(buff, "%p", va_arg(argp, void *));"#,
        r#"sprintf(buff, "0x%08x", offset_of(va_arg(argp, void *)));"#,
    ),
    ("lstrlib.c", "(int)luaL_checknumber(L, arg)", "to_int(luaL_checknumber(L, arg))"),
    ("lstrlib.c", "(LUA_INTFRM_T)luaL_checknumber(L, arg)", "to_long(luaL_checknumber(L, arg))"),
    (
        "lstrlib.c",
        "(unsigned LUA_INTFRM_T)luaL_checknumber(L, arg)",
        "to_unsigned(luaL_checknumber(L, arg))",
    ),
    ("lstrlib.c", "(double)luaL_checknumber(L, arg)", "one_nan(luaL_checknumber(L, arg))"),
    ("ldump.c", "DumpNumber(nvalue(o),D);", "DumpNumber(one_nan(nvalue(o)),D);"),
    (
        "lvm.c",
        "const char *l = getstr(ls);",
        "return compare_bytes(getstr(ls), ls->tsv.len, getstr(rs), rs->tsv.len); $0",
    ),
];

/// Each loop that a script can make long, and that goes through none of the metered macros.
const METERING: &[Edit] = &[
    ("lvm.c", "if ((L->hookmask & (LUA_MASKLINE | LUA_MASKCOUNT)) &&", "spend(1); if (0 &&"),
    ("lvm.c", "nup = p->nups;", "$0 spend(8 * nup);"),
    (
        "lvm.c",
        "const TValue *tm;\n    if (ttistable(t)) {  /* `t' is a table? */\n      Table *h = hvalue(t);\n      const",
        "spend(1); $0",
    ),
    ("ldo.c", "L->ci->savedpc = L->savedpc;", "$0 spend(4);"),
    (
        "ldo.c",
        "luaD_checkstack(L, p->maxstacksize + p->numparams);",
        "$0 spend(p->maxstacksize / 8);",
    ),
    ("ldo.c", "lj.status = 0;", "$0 spend(16);"),
    ("lapi.c", "static TValue *index2adr (lua_State *L, int idx) {", "$0 spend(1);"),
    ("ldebug.c", "level--;", "$0 spend(1);"),
    ("ldebug.c", "check(precheck(pt));", "$0 spend(2 * lastpc);"),
    ("lfunc.c", "if (pc < f->locvars[i].endpc) {", "spend(1); $0"),
    ("lgc.c", "m += propagatemark(g);", "m += spend_bytes(propagatemark(g));"),
    ("lgc.c", "return propagatemark(g);", "return spend_bytes(propagatemark(g));"),
    ("lgc.c", "if (curr->gch.tt == LUA_TTHREAD)", "spend(4); $0"),
    ("lgc.c", "switch (g->gcstate) {", "spend(2); $0"),
    ("lzio.c", "z->n = size - 1;", "$0 spend(4 * size);"),
    ("lcode.c", "int offset = GETARG_sBx(fs->f->code[pc]);", "spend(1); $0"),
    ("lparser.c", "for (i=fs->nactvar-1; i >= 0; i--) {", "spend(1 + fs->nactvar / 8); $0"),
    ("lstrlib.c", "  switch (*p) {\n    case '(': {", "spend(2); $0"),
    ("lstrlib.c", "if (*(p++) == L_ESC && *p != '\\0')", "spend(1); $0"),
    ("lstrlib.c", "while (++p < ec) {", "$0 spend(1);"),
    (
        "lstrlib.c",
        "static int singlematch (int c, const char *p, const char *ep) {",
        "$0 spend(1);",
    ),
    ("lstrlib.c", "while (++s < ms->src_end) {", "$0 spend(1);"),
    ("lstrlib.c", "if (news[i] != L_ESC)", "spend(1); $0"),
    ("lstrlib.c", "while (n-- > 0)", "while (l > 0 && n-- > 0)"),
];
