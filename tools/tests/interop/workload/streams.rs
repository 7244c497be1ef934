//! Commands on streams, bitmaps, HyperLogLogs and places.
//!
//! Redis often looks at a key before the other arguments, so these have few bad ones.

use rand::prelude::*;

use super::{Words, Workload};

const FORMS: &[&str] = &[
    "XADD $stream $new_id $field $value",
    "XADD $stream [NOMKSTREAM] $new_id f $short $field $short",
    "XADD $stream MAXLEN [=] 30 $new_id f $short",
    "XADD $stream MINID $id $new_id f $short [$junk]",
    "XLEN $stream",
    "XRANGE $stream $from $to",
    "XREVRANGE $stream $to $from COUNT $few",
    "XDEL $stream $id [$id]",
    "XTRIM $stream MAXLEN 20 [$junk]",
    "XREAD COUNT $few STREAMS $stream $stream $id $id [$junk]",
    "XGROUP CREATE $stream $group $id [MKSTREAM]",
    "XGROUP SETID $stream $group $id ENTRIESREAD $few",
    "XGROUP $on_consumer $stream $group $consumer",
    "XGROUP DESTROY $stream h",
    "XREADGROUP GROUP $group $consumer COUNT $few [NOACK] STREAMS $stream >",
    "XREADGROUP GROUP $group $consumer STREAMS $stream $stream > $id",
    "XACK $stream $group $id [$id]",
    "XPENDING $stream $group [$junk]",
    "XCLAIM $stream $group $consumer 0 $id $id [FORCE] [JUSTID]",
    "XAUTOCLAIM $stream $group $consumer 0 $from COUNT $few [JUSTID]",
    "XINFO GROUPS $stream",
    "XSETID $stream $id",
    "SETRANGE $bits $offset $short",
    "SUBSTR $bits $index $index",
    "SET $bits $short",
    "GET $bits",
    "LCS $bits $bits [LEN] [IDX] [WITHMATCHLEN]",
    "SETBIT $bits $offset $bit",
    "GETBIT $bits $offset",
    "BITCOUNT $bits $near $near [BIT]",
    "BITPOS $bits $bit [$near] [$near]",
    "BITPOS $bits $bit $near $near BIT",
    "BITOP $logic $bits $bits [$bits]",
    "BITFIELD $bits OVERFLOW $overflow SET $width $offset $amount INCRBY $width #2 $amount",
    "BITFIELD_RO $bits GET $width $offset",
    "PFADD $sketch [$element_of_many] [$element_of_many]",
    "PFCOUNT $sketch [$sketch]",
    "PFMERGE $sketch [$sketch]",
    "GETRANGE $sketch 16 -1",
    "GEOADD $places [$condition] [CH] $longitude $latitude $place_name",
    "GEOPOS $places $place_name [$place_name]",
    "GEOHASH $places $place_name",
    "GEODIST $places $place_name $place_name [$length_unit]",
    "GEORADIUS $places $longitude $latitude $reach $length_unit [WITHDIST] [WITHCOORD] [DESC]",
    "GEORADIUSBYMEMBER $places $place_name $reach km STORE $places",
    "GEOSEARCH $places FROMMEMBER $place_name BYBOX $reach $reach km [WITHHASH] COUNT 3 [ANY]",
    "GEOSEARCHSTORE $places $places FROMLONLAT $longitude $latitude BYRADIUS 9000 km",
];

impl Workload {
    pub(super) fn on_streams(&mut self) -> Vec<Words> {
        if self.random.random_ratio(9, 10) {
            return vec![self.command(FORMS, "")];
        }
        [&["MULTI"], FORMS, FORMS, &["EXEC"]].map(|forms| self.command(forms, "")).into()
    }

    pub(super) fn word_of_streams(&mut self, kind: &str) -> Option<String> {
        let choices = match kind {
            "stream" | "bits" | "sketch" | "places" => {
                return Some(format!("{}:{kind}{}", self.prefix, self.random.random_range(0..2)));
            }
            "id" => return Some(format!("1-{}", self.random.random_range(0..30))),
            "from" | "to" if self.random.random() => {
                return Some(format!("({}", self.word("id", "")));
            }
            "element_of_many" => return Some(self.random.random::<u32>().to_string()),
            "longitude" => return Some(self.random.random_range(-180.0..180.0).to_string()),
            "latitude" => return Some(self.random.random_range(-86.0..86.0).to_string()),
            "from" => "-",
            "to" => "+|1",
            "new_id" => "1-*|1-*|1-*|1-9|0-0",
            "group" => "g|g|h",
            "consumer" | "place_name" => "a|b|c|d|e",
            "on_consumer" => "CREATECONSUMER|delconsumer",
            "few" => "0|1|2|9|-1",
            "bit" => "0|1|1|2",
            "offset" => "0|3|8|61|100|1000|-1",
            "near" => "0|1|7|20|-1|-9|-300",
            "logic" => "AND|or|XOR|NOT",
            "overflow" => "WRAP|sat|FAIL",
            "width" => "u1|u8|i5|i33|u63|i64|u64",
            "amount" => "0|1|-1|100|-129|9223372036854775807",
            "reach" => "0|900|5000|12000|30000",
            "length_unit" => "km|KM|mi|m|ft",
            _ => return None,
        };
        choices.split('|').choose(&mut self.random).map(String::from)
    }
}
