//! The commands on lists, sets and sorted sets. Members of sets are small integers, which both servers
//! list in one order. No number overflows, since Redis then fails the next `SORT` too.

use super::*;

const FORMS: &[&str] = &[
    "$push $list $element $element [$element] [$element]",
    "RPUSH $list $element $member $member $element",
    "$pop $list [$count] [$junk]",
    "LINSERT $list $side $element $element",
    "LSET $list $place $element",
    "LREM $list $index $element",
    "LTRIM $list $place $index",
    "LLEN $list",
    "LINDEX $list $place",
    "LRANGE $list $index $index",
    "LPOS $list $element [$junk]",
    "LPOS $list $element RANK $index COUNT $count MAXLEN $count",
    "LMOVE $list $list $end $end",
    "RPOPLPUSH $list $list",
    "LMPOP $keys $list $list $end [COUNT]",
    "LMPOP 2 $list $list $end COUNT $count [$junk]",
    "SADD $set $member $member $member [$member]",
    "SADD $set $member",
    "SREM $set $member [$member]",
    "SMOVE $set $set $member",
    "SCARD $set",
    "SISMEMBER $set $member",
    "SMISMEMBER $set $member $member",
    "SMEMBERS $set",
    "SSCAN $set 0 MATCH $pattern",
    "SRANDMEMBER $set $no_count [$junk]",
    "SPOP $set $no_count [$junk]",
    "$set_operator $set $set [$set]",
    "$set_store $set $set [$set]",
    "SINTERCARD $keys $set $set",
    "SINTERCARD 2 $set $set LIMIT $count",
    "ZADD $zset $score $element $score $member $score $member",
    "ZADD $zset [$rule] [$rule] [CH] [INCR] $score $member [$score] [$member]",
    "ZINCRBY $zset $score $member",
    "ZREM $zset $member [$element]",
    "ZCARD $zset",
    "ZSCORE $zset $member",
    "ZMSCORE $zset $member $element",
    "$rank $zset $member",
    "$zpop $zset [$count] [$junk]",
    "ZMPOP $keys $zset $zset $zend",
    "ZMPOP 2 $zset $zset $zend COUNT $count",
    "$by_index $zset $index $index [WITHSCORES] [REV]",
    "ZRANGE $zset $bound $bound BYSCORE [REV] LIMIT $index $index [WITHSCORES]",
    "ZRANGE $zset $index $index [BYLEX] LIMIT $index $index",
    "$by_score $zset $bound $bound [WITHSCORES]",
    "ZRANGESTORE $zset $zset $index $index [REV] [WITHSCORES]",
    "ZRANGESTORE $zset $zset $bound $bound BYSCORE [REV] LIMIT $place $place",
    "ZREMRANGEBYRANK $zset $index $index",
    "ZADD $lexical 0 $short 0 $member 0 $field",
    "$by_member $lexical $edge $edge [WITHSCORES]",
    "ZRANGE $lexical $edge $edge BYLEX [REV] LIMIT $index $index",
    "$zset_operator 2 $zset $set [WITHSCORES]",
    "$zset_operator 2 $zset $zset WITHSCORES",
    "$zset_store $zset 2 $zset $zset",
    "ZINTERCARD 2 $zset $set",
    "ZINTERCARD $keys $lexical $lexical LIMIT $count",
    "$zset_operator $keys $lexical $lexical WEIGHTS $weight $weight AGGREGATE $aggregate [$junk]",
    "ZUNION 3 $sorted $sorted $sorted WEIGHTS 0.3 2 7e20 AGGREGATE $aggregate WITHSCORES",
    "ZINTER 2 $sorted $sorted WEIGHTS 3 0.1 AGGREGATE $aggregate WITHSCORES",
    "ZADD $sorted $score $member $score $member",
    "ZRANDMEMBER $zset $no_count [WITHSCORES] [$junk]",
    "HRANDFIELD $any $no_count [WITHVALUES] [$junk]",
    "$sort $set [DESC] LIMIT $index $index",
    "$sort $list [ALPHA] [DESC] [$junk]",
    "$sort $sorted BY nosort [DESC] LIMIT $place $place",
    "$sort $set BY $strings [DESC] GET # GET $strings GET $fields STORE $list",
    "SORT $set BY $fields GET $strings",
];

/// In a transaction these do not wait.
const BLOCKING: &[&str] = &[
    "$blocking_pop $list [$list] $timeout",
    "BLMOVE $list $list $end $end $timeout",
    "BRPOPLPUSH $list $list $timeout",
    "BLMPOP $timeout $keys $list $list $end",
    "$blocking_zpop $zset [$zset] $timeout",
    "BZMPOP $timeout 2 $zset $zset $zend COUNT $count",
];

impl Workload {
    pub(super) fn on_collections(&mut self) -> Vec<Words> {
        if self.random.random_ratio(9, 10) {
            return vec![self.command(FORMS, "")];
        }
        [&["MULTI"], FORMS, BLOCKING, &["EXEC"]].map(|forms| self.command(forms, "")).into()
    }

    pub(super) fn word_of_collections(&mut self, kind: &str) -> Option<String> {
        let choices = match kind {
            // Another type, now and then.
            "list" | "set" | "zset" if self.random.random_ratio(1, 30) => {
                return Some(format!("{}:other", self.prefix));
            }
            "list" | "set" | "zset" | "sorted" | "lexical" => {
                return Some(format!("{}:{kind}{}", self.prefix, self.random.random_range(0..3)));
            }
            "strings" => return Some(format!("{{{}}}*", self.prefix)),
            "fields" => return Some(format!("{{{}}}*->f", self.prefix)),
            "member" => return Some(self.random.random_range(-3..20).to_string()),
            "element" => return Some(self.word("value", "")),
            "push" => "LPUSH|RPUSH|LPUSHX|rpushx",
            "pop" => "LPOP|RPOP",
            "zpop" => "ZPOPMIN|ZPOPMAX",
            "blocking_pop" => "BLPOP|BRPOP",
            "blocking_zpop" => "BZPOPMIN|BZPOPMAX",
            "set_operator" => "SUNION|SINTER|SDIFF",
            "set_store" => "SUNIONSTORE|SINTERSTORE|SDIFFSTORE",
            "zset_operator" => "ZUNION|ZINTER|ZDIFF",
            "zset_store" => "ZUNIONSTORE|ZINTERSTORE|ZDIFFSTORE",
            "rank" => "ZRANK|ZREVRANK",
            "by_index" => "ZRANGE|ZREVRANGE",
            "by_score" => "ZRANGEBYSCORE|ZREVRANGEBYSCORE|ZCOUNT|ZREMRANGEBYSCORE",
            "by_member" => "ZRANGEBYLEX|ZREVRANGEBYLEX|ZLEXCOUNT|ZREMRANGEBYLEX",
            "sort" => "SORT|SORT_RO",
            "side" => "BEFORE|after|x",
            "end" => "LEFT|right|LEFT|RIGHT|x",
            "zend" => "MIN|max|x",
            "keys" => "2|2|2|1|0|3|x",
            "count" => "0|1|2|3|9|-1|x",
            "no_count" => "0|x|-9223372036854775808",
            "place" => "0|0|1|2|-1|-3|40",
            "timeout" => "0|0.5|1|-1|x",
            "rule" => "NX|xx|GT|lt",
            "score" => "1|2|2|-3|0.1|-2.5e-7|1e17|123456789.125|0x10|inf|-inf|nan",
            "weight" => "1|2.5|x",
            "aggregate" => "SUM|min|MAX|x",
            "bound" => "-inf|+inf|(-inf|(inf|0|(1|2|(2|0.1|(|x",
            "edge" => "-|+|[a|(a|[1|(7|[|(h|x",
            _ => return None,
        };
        choices.split('|').choose(&mut self.random).map(String::from)
    }
}
