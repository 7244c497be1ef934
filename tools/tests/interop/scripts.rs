//! Scripts and functions, to which Redis 7.0 and kcensus must reply alike.

use crate::workload::Words;

const LIBRARY: &str = "#!lua name=lib
    redis.register_function{function_name = 'Peek', description = 'Reads.', flags = {'no-writes'},
        callback = function(keys, arguments) return {redis.call('get', keys[1]), arguments, keys[2].x} end}";

/// `|` separates words.
const COMMANDS: &[&str] = &[
    "EVAL|return 1|x",
    "EVAL|return 1|-1",
    "EVAL|return 1|2|a",
    "EVALSHA|e0e1f9fabfc9d4800c877a703b823ac0578ff8db|0",
    "SCRIPT|LOAD|return 1",
    "EVALSHA_RO|E0E1F9FABFC9D4800C877A703B823AC0578FF8DB|0",
    "SCRIPT|EXISTS|e0e1f9fabfc9d4800c877a703b823ac0578ff8db|x",
    "SCRIPT|FLUSH|junk",
    "SCRIPT|LOAD",
    "SCRIPT|junk",
    "SCRIPT|KILL",
    "EVAL_RO|return redis.call('del', 'a')|0",
    "EVAL_RO|#!lua\nreturn 1|0",
    "EVAL|#!lua flags=no-writes,allow-stale\nreturn redis.call('del', 'a')|0",
    "EVAL|#!lua flags=junk\n|0",
    "EVAL|#!lua junk\n|0",
    "EVAL|#!junk\n|0",
    "EVAL|#!lua|0",
    "FUNCTION|LOAD|$library",
    "FUNCTION|LOAD|$library",
    "FUNCTION|LOAD|junk|$library",
    "FUNCTION|LOAD|return 1",
    "FUNCTION|LOAD|#!lua\n",
    "FUNCTION|LOAD|#!junk name=a\n",
    "FUNCTION|LOAD|#!lua name=a-b\n",
    "FUNCTION|LOAD|#!lua name=a name=b\n",
    "FUNCTION|LOAD|#!lua name=a junk\n",
    "FUNCTION|LOAD|#!lua name=a\n",
    "FUNCTION|LOAD|#!lua name=a\n+",
    "FUNCTION|LOAD|#!lua name=a\nx = 1",
    "FUNCTION|LOAD|#!lua name=a\nredis.register_function('Peek', function() end)",
    "FUNCTION|LOAD|#!lua name=a\nredis.register_function('f', 1)",
    "FUNCTION|LOAD|#!lua name=a\nredis.register_function{function_name = 'f', flags = {'junk'}}",
    "FUNCTION|LIST|WITHCODE|LIBRARYNAME|L*",
    "FUNCTION|LIST|LIBRARYNAME|x",
    "FUNCTION|LIST|junk",
    "FUNCTION|STATS",
    "FCALL_RO|peek|2|a|b|c",
    "FCALL|PEEK|1|a",
    "FCALL|peek|x",
    "FCALL|junk|0",
    "FUNCTION|RESTORE|junk",
    "FUNCTION|RESTORE|junk|junk",
    "FUNCTION|DELETE|junk",
    "FUNCTION|DELETE|lib",
    "FUNCTION|DUMP",
    "FUNCTION|FLUSH|sync|junk",
    "MULTI",
    "EVAL|return redis.call('incr', 'undeclared')|0",
    "EVAL|error('no')|0",
    "SCRIPT|FLUSH",
    "EXEC",
];

/// The commands above, and then each line of `scripts.txt` on an empty store.
pub fn commands() -> Vec<Words> {
    let words = |words: &[&str]| words.iter().map(|word| word.to_string()).collect::<Words>();
    let fixed = COMMANDS.iter().map(|command| {
        command.replace("$library", LIBRARY).split('|').map(String::from).collect::<Words>()
    });
    let scripts = include_str!("scripts.txt").lines();
    let scripts =
        scripts.flat_map(|it| [words(&["FLUSHALL"]), words(&["EVAL", it, "1", "key", "a", ""])]);
    fixed.chain(scripts).collect()
}
