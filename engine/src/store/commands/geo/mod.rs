//! The commands on places, which are the members of a sorted set whose scores name cells of a grid.

mod earth;
pub(super) mod search;

use earth::Point;

use super::sorted_sets::{Rules, scores, set_scores};
use crate::store::double;
use crate::store::encoding::{Key, List, tagged, write_joined};
use crate::store::error::{Error, NOT_A_FLOAT, SYNTAX};
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax};
use crate::store::types::{Kind, Score, Scored, Scores};

/// More than a pair of coordinates takes in a reply.
const POINT_BYTES: usize = 64;

ops!(
    /// Its operands are those of `ZADD`.
    #[op(id = 392, version = 1, grows = |_| pairs.iter().map(Scored::heaviest_with).sum())]
    #[command("geoadd", -5, Grow, Keys::ONE, "Adds places to a sorted set, or moves them.", parse_add)]
    fn add(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        rules: Rules,
        pairs: List<'_>,
    ) -> Outcome {
        reply.count(set_scores(editor, &key, rules, pairs.iter().filter_map(Score::split))?);
        Ok(())
    }

    #[op(id = 393, version = 1, returns = |_| members.iter().count() * POINT_BYTES)]
    #[command("geopos", -2, Read, Keys::ONE, "Returns places' coordinates.", |s| Ok((s.key(), s.list(2), false)))]
    #[command("geohash", -2, Read, Keys::ONE, "Returns places' geohashes.", |s| Ok((s.key(), s.list(2), true)))]
    fn get(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        members: List<'_>,
        as_geohash: bool,
    ) -> Outcome {
        let (set, count) = (scores(view.get(&key))?, members.iter().count());
        reply.spend(count * POINT_BYTES)?;
        reply.array(count);
        for member in members.iter() {
            match (locate(set, member), as_geohash) {
                (Some(point), true) => reply.bulk(point.geohash()),
                (Some(point), false) => write_point(point, reply),
                (None, true) => reply.null(),
                (None, false) => reply.null_array(),
            }
        }
        Ok(())
    }

    #[op(id = 394, version = 1)]
    #[command("geodist", -4, Read, Keys::ONE, "Returns the distance between two places.", |s| match s.arguments.len() {
        ..=5 => Ok((s.key(), s.word(2), s.word(3), Unit::parse(s.arguments.get(4).unwrap_or(b"m"))?)),
        _ => Err(SYNTAX),
    })]
    fn measure(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        from: &[u8],
        to: &[u8],
        unit: Unit,
    ) -> Outcome {
        let set = scores(view.get(&key))?;
        match locate(set, from).zip(locate(set, to)) {
            Some((from, to)) => write_distance(from.distance_m(to), unit, reply),
            None => reply.null(),
        }
        Ok(())
    }
);

tagged! {
    enum Unit {
        0 => Metre,
        1 => Kilometre,
        2 => Foot,
        3 => Mile,
    }
}

impl Unit {
    fn parse(word: &[u8]) -> Result<Self, Error> {
        match Keyword::new(word).as_str() {
            "m" => Ok(Self::Metre),
            "km" => Ok(Self::Kilometre),
            "ft" => Ok(Self::Foot),
            "mi" => Ok(Self::Mile),
            _ => Err(Error::Invalid("ERR unsupported unit provided. please use M, KM, FT, MI")),
        }
    }

    fn metres(self) -> f64 {
        match self {
            Self::Metre => 1.0,
            Self::Kilometre => 1000.0,
            Self::Foot => 0.3048,
            Self::Mile => 1609.34,
        }
    }
}

fn locate(set: Scores<'_>, member: &[u8]) -> Option<Point> {
    set.score(member).map(|score| Point::of_score(score.get()))
}

fn write_point(point: Point, reply: &mut Reply<'_>) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double(
            format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes(),
        );
    }
}

fn write_distance(distance_m: f64, unit: Unit, reply: &mut Reply<'_>) {
    reply.bulk(format!("{:.4}", distance_m / unit.metres()));
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point, Error> {
    let degrees = |word| double::parse(word).ok_or(Error::Invalid(NOT_A_FLOAT));
    let (longitude, latitude) = (degrees(longitude)?, degrees(latitude)?);
    let invalid = || {
        Error::Described(format!(
            "ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"
        ))
    };
    Some(Point { longitude, latitude }).filter(|point| point.is_valid()).ok_or_else(invalid)
}

fn parse_add(syntax: Syntax<'_>) -> Result<(Key<'_>, Rules, List<'_>), Error> {
    let (key, mut words, mut rules) = (syntax.key(), syntax.arguments.skip(2), Rules::default());
    while let Some(word) = words.get(0) {
        *match Keyword::new(word).as_str() {
            "nx" => &mut rules.if_absent,
            "xx" => &mut rules.if_present,
            "ch" => &mut rules.counts_changes,
            _ => break,
        } = true;
        words = words.skip(1);
    }
    if words.is_empty() || !words.len().is_multiple_of(3) || rules.if_absent && rules.if_present {
        return Err(SYNTAX);
    }
    syntax.room.clear();
    for index in (0..words.len()).step_by(3) {
        let score = Score::new(parse_point(words.at(index), words.at(index + 1))?.score());
        write_joined(&[&score.bytes(), words.at(index + 2)], syntax.room);
    }
    Ok((key, rules, List(syntax.room)))
}
