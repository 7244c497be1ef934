use std::thread;

use super::*;

const STEPS: u64 = 2_000_000;

struct NoHost;

impl Host for NoHost {
    fn call<'a>(&mut self, _: u8, _: &mut Call<'a>) -> Outcome<'a> {
        unreachable!("these scripts have no host function")
    }
}

/// A script's result or error as text, and the steps that it took.
fn run_in(sandbox: &mut Sandbox, source: &str, steps: u64) -> Result<(String, u64), Stop> {
    let mut run = sandbox.start_new(u64::MAX)?;
    assert!(run.compile(source.as_bytes(), c"=test")?, "{source}");
    let image = run.image(usize::MAX)?;
    drop(run);
    let mut run = sandbox.start(&image, steps, 7);
    run.call(0, &mut NoHost)?;
    let lua = run.lua();
    let text = lua.to_text(lua.peek(-1)).map_or(&[][..], Text::bytes);
    Ok((String::from_utf8_lossy(text).into(), steps - lua.steps_left()))
}

fn run(source: &str) -> Result<String, Stop> {
    run_in(&mut Sandbox::open().unwrap(), source, STEPS).map(|it| it.0)
}

#[track_caller]
fn check(cases: &[(&str, &str)]) {
    for (expression, expected) in cases {
        let source = format!(
            "local function hex(s) return (s:gsub('.', function(c) return ('%02x'):format(c:byte()) end)) end
             local function all(...) local t = {{}} for i = 1, select('#', ...) do t[i] = tostring((select(i, ...))) end
               return table.concat(t, ' ') end
             return all({expression})"
        );
        let result = run(&source).unwrap();
        assert_eq!(result.strip_prefix("test:4: ").unwrap_or(&result), *expected, "{expression}");
    }
}

/// It looks at everything that addresses or the collector decide.
const NOSY: &str = "
    local keys, seen, weak = {}, {}, setmetatable({}, {__mode = 'v'})
    for i = 1, 30 do keys[{}] = i; keys[function() end] = -i; keys[coroutine.create(function() end)] = i / 2 end
    for key, value in pairs(keys) do seen[#seen + 1] = tostring(key) .. value end
    for i = 1, 9000 do weak[i] = {i} end
    local left = 0
    for _ in pairs(weak) do left = left + 1 end
    assert(left < 9000)
    return table.concat(seen) .. left .. gcinfo() .. collectgarbage('count') .. math.random() .. tostring(pcall)
        .. cjson.encode(1 / 3)";

#[test]
fn a_run_depends_on_no_earlier_run_and_on_no_address() {
    let mut sandbox = Sandbox::open().unwrap();
    let first = run_in(&mut sandbox, NOSY, STEPS).unwrap();
    assert!(first.0.ends_with("0.33333333333333"), "{}", first.0);
    let meddler = "x = ('x'):rep(9e6) cjson.encode_number_precision(2) math.randomseed(1) collectgarbage('stop')";
    run_in(&mut sandbox, meddler, u64::MAX >> 1).unwrap();
    assert_eq!(run_in(&mut sandbox, "while true do end", STEPS), Err(Stop::Steps));
    assert_eq!(run_in(&mut sandbox, NOSY, STEPS).unwrap(), first);
    let elsewhere = thread::spawn(|| run_in(&mut Sandbox::open().unwrap(), NOSY, STEPS));
    assert_eq!(elsewhere.join().unwrap().unwrap(), first);
}

#[test]
fn nothing_outlasts_the_budget_or_catches_its_end() {
    let endless = [
        "while true do end",
        "local function f() return f() end f()",
        "while true do pcall(function() while true do end end) end",
        "xpcall(function() while true do end end, function() while true do end end) return 1",
        "xpcall(error, function() while true do end end) return 1",
        "coroutine.resume(coroutine.create(function() while true do end end)) return 1",
        "pcall(string.find, ('a'):rep(40), ('a*'):rep(40) .. 'b') return 1",
        "string.find(('('):rep(1e5), '%b()')",
        "string.find(('a'):rep(1e5), ('a'):rep(5e4) .. 'b', 1, true)",
        "string.gsub(('a'):rep(1e4), '', ('%0'):rep(1e4))",
        "pcall(string.rep, 'x', 2e9) return 1",
        "table.insert({}, -2e9, 1)",
        "local t = {} for i = 1, 2e4 do t[i] = 1 end t = {unpack(t, 1, 7000)} for i = 1, 1e3 do table.sort(t) end",
        "local s = ('x'):rep(1e5) for i = 1, 1e3 do local _ = s .. i end",
        "local s = ('1'):rep(1e5) for i = 1, 1e3 do local _ = s + 1 end",
        "local s = ('1'):rep(1e5) for i = 1, 1e3 do local _ = s < s end",
        "local t = {} for i = 1, 1e4 do t[i] = 1 end for i = 1, 1e4 do t[i] = nil end for i = 1, 1e3 do next(t) end",
        "for i = 1, 1e4 do collectgarbage() end",
        "loadstring('return a' .. (' or a'):rep(1e4))",
        "local t = {} for i = 1, 60 do t = {t, t} end pcall(cjson.encode, t) return 1",
        "local t = {} for i = 1, 9 do t[i] = t end pcall(cmsgpack.pack, t) return 1",
        "cjson.encode_sparse_array(false, 0) cjson.encode({[2e9] = 1})",
    ];
    for source in endless {
        assert_eq!(run(source), Err(Stop::Steps), "{source}");
    }
}

#[test]
fn memory_is_bounded() {
    let source = "local s = 'x' while true do pcall(function() s = s .. s end) end";
    assert_eq!(run_in(&mut Sandbox::open().unwrap(), source, 1 << 40), Err(Stop::Memory));
}

#[test]
fn recursion_ends_in_an_error_before_the_stack_does() {
    check(&[
        ("('a'):rep(3e4):find(('a?'):rep(3e4))", "pattern too complex"),
        (
            "cjson.decode(('['):rep(2e3))",
            "Found too many nested data structures (501) at character 501",
        ),
        ("cmsgpack.unpack(('\\145'):rep(2e3))", "Input is nested too deeply."),
        ("loadstring(('('):rep(300), '=x')", "nil x:1: chunk has too many syntax levels"),
    ]);
    let deepest = "
        local cycle = {} cycle[1] = cycle
        local function f(depth)
          if depth < 195 then return (('x'):gsub('.', function() return f(depth + 1) end)) end
          pcall(cjson.decode, ('['):rep(2e3)) pcall(cmsgpack.unpack, ('\\145'):rep(2e3))
          return select(2, pcall(cjson.encode, cycle))
        end
        return f(1)";
    let small_stack = thread::Builder::new().stack_size(7 << 18).spawn(|| run(deepest)).unwrap();
    assert_eq!(small_stack.join().unwrap().unwrap(), "Cannot serialise, excessive nesting (501)");
}

#[test]
fn known_faults_are_mended_and_nothing_leads_out() {
    check(&[
        ("unpack({1}, -2^31, 2^31 - 1)", "too many results to unpack"),
        ("unpack({1}, -2^31, -2^31)", "nil"),
        ("bit.tohex(65535, -2^31)", "0000FFFF"),
        ("struct.pack('c2147483648', '')", "integral size overflow"),
        (
            "loadstring(string.dump(function() end), '=x')",
            "nil x:1: unexpected symbol near 'char(27)'",
        ),
        (
            "dofile, loadfile, print, newproxy, os, io, debug, require",
            "nil nil nil nil nil nil nil nil",
        ),
        ("rawset(string, 'x', 1)", "Attempt to modify a readonly table"),
        ("table.insert(getmetatable(''), 1)", "Attempt to modify a readonly table"),
    ]);
    // The reader collects, and fills what is freed, before the parser has a function to hold the name.
    let source = "
        local pieces = {' ', ' ', 'error(1)'}
        local f = load(function()
          collectgarbage() for i = 1, 9 do local _ = '=othe' .. i end return table.remove(pieces, 1)
        end, ('=name\\0'):rep(1))
        return select(2, pcall(f))";
    assert_eq!(run(source).unwrap(), "name:1: 1");
}

#[test]
fn numbers_are_the_same_on_every_processor() {
    check(&[
        (
            "0/0, -(0/0), ('%f'):format(0/0), hex(struct.pack('>d', 0/0))",
            "nan nan nan 7ff8000000000000",
        ),
        ("('%d %x'):format(1e300, -1)", "-9223372036854775808 ffffffffffffffff"),
        ("1e14, 1e14 - 1, -7, 0.1, 2^53", "1e+14 99999999999999 -7 0.1 9.007199254741e+15"),
        ("'a' < 'B', 'a\\0b' < 'a\\0c', 'a' < 'a\\0'", "false true true"),
        (
            "math.randomseed(10), math.random(1e6), math.fmod(7, 4), math.max(1, 3, 2)",
            "nil 878852 3 3",
        ),
    ]);
}

#[test]
fn the_libraries_encode_and_decode() {
    check(&[
        (
            r#"cjson.encode({1, 'a/\n\1', {}, {x = cjson.null}, [6] = true})"#,
            r#"[1,"a\/\n\u0001",{},{"x":null},null,true]"#,
        ),
        ("cjson.encode({[20] = 1})", "Cannot serialise table: excessively sparse array"),
        (r#"unpack(cjson.decode('[1e2, "\\ud83d\\ude00\\t", false, 0x10]'))"#, "100 😀\t false 16"),
        (
            r#"cjson.decode('{"a":1,}')"#,
            "Expected object key string but found T_OBJ_END at character 8",
        ),
        (
            "hex(cmsgpack.pack(-33, 128, 65536, -129, 0.5, {1}, {a = true}))",
            "d0dfcc80ce00010000d1ff7fca3f000000910181a161c3",
        ),
        (
            "cmsgpack.unpack(cmsgpack.pack(-33, 2^40, -2^40, 0.1, 'x', nil))",
            "-33 1099511627776 -1099511627776 0.1 x nil",
        ),
        ("cmsgpack.unpack_one('\\1\\2', 1)", "-1 2"),
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes in input."),
        ("hex(struct.pack('>!4bi2sI', -1, 258, 'a', 7))", "ff0001026100000000000007"),
        ("struct.unpack('Bc0hs', '\\2ab\\254\\255z\\0')", "ab -2 z 8"),
        (
            "bit.band(-1, 255), bit.lshift(1, 31), bit.arshift(-8, 1), bit.tohex(255, 4)",
            "255 -2147483648 -4 00ff",
        ),
    ]);
}
