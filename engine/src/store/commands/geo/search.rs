//! The commands that find the places within a circle or a box.

use kcensus_codec::resp::Arguments;

use super::earth::{Point, Real, Shape};
use super::{POINT_BYTES, Unit, locate, parse_point, write_distance, write_point};
use crate::store::commands::collections::{heaviest, store};
use crate::store::commands::sorted_sets::scores;
use crate::store::encoding::{Key, packed, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::{Score, Scored, Scores, SortedSet};
use crate::store::{MAX_REPLY_BYTES, double};

/// More than a place takes in a reply besides its name, and less than three times what it weighs.
const PLACE_BYTES: usize = 2 * POINT_BYTES;

ops!(
    #[op(id = 395, version = 1, returns = |shard| bound(shard, &key, search))]
    #[command("geosearch", -7, Read, Keys::ONE, "Finds the places in a circle or a box.",
        |s| Ok((s.key(), parse(&s, Form::Search, false)?.0)))]
    #[command("georadius_ro", -6, Read, Keys::ONE, "Finds the places near a point.",
        |s| Ok((s.key(), parse(&s, Form::NearPoint, false)?.0)))]
    #[command("georadiusbymember_ro", -5, Read, Keys::ONE, "Finds the places near another.",
        |s| Ok((s.key(), parse(&s, Form::NearMember, false)?.0)))]
    fn find(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        search: Search<'_>,
    ) -> Outcome {
        search.write(&search.run(scores(view.get(&key))?)?, reply)
    }

    #[op(id = 396, version = 1, returns = |shard| if to.is_none() { bound(shard, &key, search) } else { 0 },
        grows = |shard| to.map_or(0, |_| heaviest::<Scored>(shard, &key, search.count)))]
    #[command("georadius", -6, Grow, Keys::MOVABLE, "Finds the places near a point, and may store them.",
        |s| parse(&s, Form::NearPoint, true).map(|(search, to)| (s.key(), to, search)))]
    #[command("georadiusbymember", -5, Grow, Keys::MOVABLE, "Finds the places near another, and may store them.",
        |s| parse(&s, Form::NearMember, true).map(|(search, to)| (s.key(), to, search)))]
    fn find_or_store(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        to: Option<Key<'_>>,
        search: Search<'_>,
    ) -> Outcome {
        let found = search.run(scores(editor.get(&key))?)?;
        let Some(to) = to else { return search.write(&found, reply) };
        let set = search.collect(&found);
        store(editor, reply, (Topic::SortedSet, "georadiusstore"), &to, set)
    }

    #[op(id = 397, version = 1, grows = |shard| heaviest::<Scored>(shard, &key, search.count))]
    #[command("geosearchstore", -8, Grow, Keys::TWO, "Stores the places in a circle or a box.",
        |s| Ok((s.key(), Key(s.word(2)), parse(&s, Form::Search, true)?.0)))]
    fn find_and_store(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        to: Key<'_>,
        key: Key<'_>,
        search: Search<'_>,
    ) -> Outcome {
        let set = search.collect(&search.run(scores(editor.get(&key))?)?);
        store(editor, reply, (Topic::SortedSet, "geosearchstore"), &to, set)
    }
);

tagged! {
    enum Centre<'a> {
        0 => Point { longitude: Real, latitude: Real },
        1 => Member { name: &'a [u8] },
    }
}

packed! {
    #[derive(Default)]
    struct Details {
        /// Where places are stored, as their scores.
        distance: bool,
        score: bool,
        coordinates: bool,
    }
}

packed! {
    struct Search<'a> {
        centre: Centre<'a>,
        shape: Shape,
        unit: Unit,
        /// Or in the order that they are found.
        farthest_first: Option<bool>,
        count: u64,
        /// Whether the first that are found will do.
        takes_any: bool,
        details: Details,
    }
}

struct Place<'a> {
    name: &'a [u8],
    score: Score,
    distance_m: f64,
}

impl Search<'_> {
    fn run(self, set: Scores<'_>) -> Result<Vec<Place<'_>>, Refusal> {
        let centre = match self.centre {
            _ if set.is_empty() => return Ok(Vec::new()),
            Centre::Point { longitude, latitude } => {
                Point { longitude: longitude.get(), latitude: latitude.get() }
            }
            Centre::Member { name } => {
                locate(set, name).ok_or("ERR could not decode requested zset member")?
            }
        };
        let place = |score| set.count_below(Score::new(score).edge(false));
        let near = self.shape.cover(centre).flat_map(|scores| {
            let start = place(scores.start);
            set.range(start..place(scores.end).max(start), false)
        });
        let within = near.filter_map(|(score, name)| {
            Some(Place {
                name,
                score,
                distance_m: self.shape.distance_m(centre, Point::of_score(score.get()))?,
            })
        });
        let mut found = Vec::from_iter(within.take(if self.takes_any {
            self.count as usize
        } else {
            usize::MAX
        }));
        match self.farthest_first {
            Some(false) => found.sort_by(|one, other| one.distance_m.total_cmp(&other.distance_m)),
            Some(true) => found.sort_by(|one, other| other.distance_m.total_cmp(&one.distance_m)),
            None => {}
        }
        found.truncate(self.count as usize);
        Ok(found)
    }

    fn write(self, found: &[Place<'_>], reply: &mut Reply<'_>) -> Outcome {
        let Details { distance, score, coordinates } = self.details;
        let details =
            [distance, score, coordinates].into_iter().filter(|is_wanted| *is_wanted).count();
        reply.spend(
            found
                .iter()
                .map(|place| PLACE_BYTES / if details > 0 { 1 } else { 8 } + place.name.len())
                .sum(),
        )?;
        reply.array(found.len());
        for place in found {
            if details > 0 {
                reply.array(1 + details);
            }
            reply.bulk(place.name);
            if distance {
                write_distance(place.distance_m, self.unit, reply);
            }
            if score {
                reply.integer(place.score.get() as i64);
            }
            if coordinates {
                write_point(Point::of_score(place.score.get()), reply);
            }
        }
        Ok(())
    }

    fn collect(self, found: &[Place<'_>]) -> SortedSet {
        let distance = |place: &Place<'_>| Score::new(place.distance_m / self.unit.metres());
        found
            .iter()
            .map(|it| (if self.details.distance { distance(it) } else { it.score }, it.name))
            .collect()
    }
}

fn bound(shard: Outlook<'_>, key: &[u8], search: Search<'_>) -> usize {
    MAX_REPLY_BYTES.min(3 * heaviest::<Scored>(shard, key, search.count))
}

/// Which words come before a command's options.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Search,
    NearPoint,
    NearMember,
}

fn parse<'a>(
    syntax: &Syntax<'a>,
    form: Form,
    may_store: bool,
) -> Result<(Search<'a>, Option<Key<'a>>), Error> {
    let (words, is_search) = (syntax.arguments.skip(2), form == Form::Search);
    let (mut centre, mut words) = match form {
        Form::Search => (None, words.skip(may_store.into())),
        Form::NearPoint => (Some(parse_centre(words)?), words.skip(2)),
        Form::NearMember => (Some(Centre::Member { name: words.at(0) }), words.skip(1)),
    };
    let mut area = None;
    if !is_search {
        (area, words) = (Some(parse_circle(words)?), words.skip(2));
    }
    let (mut details, mut to, mut stores_distance) = (Details::default(), None, false);
    let (mut farthest_first, mut count, mut takes_any) = (None, None, false);
    while let Some(word) = words.get(0) {
        words = words.skip(1);
        // Takes an option's operands.
        let mut take = |count| {
            let operands = Some(words).filter(|words| words.len() >= count).ok_or(SYNTAX);
            words = words.skip(count);
            operands
        };
        match Keyword::new(word).as_str() {
            "withdist" => details.distance = true,
            "withhash" => details.score = true,
            "withcoord" => details.coordinates = true,
            "any" => takes_any = true,
            order @ ("asc" | "desc") => farthest_first = Some(order == "desc"),
            "count" => match integer(take(1)?.at(0))? {
                ..=0 => return Err(Error::Invalid("ERR COUNT must be > 0")),
                given => count = Some(given as u64),
            },
            "storedist" if may_store && is_search => stores_distance = true,
            option @ ("store" | "storedist") if may_store && !is_search => {
                (to, stores_distance) = (Some(Key(take(1)?.at(0))), option == "storedist");
            }
            _ if !is_search => return Err(SYNTAX),
            "frommember" if !matches!(centre, Some(Centre::Point { .. })) => {
                centre = Some(Centre::Member { name: take(1)?.at(0) });
            }
            "fromlonlat" if !matches!(centre, Some(Centre::Member { .. })) => {
                centre = Some(parse_centre(take(2)?)?)
            }
            "byradius" if !matches!(area, Some((Shape::Box { .. }, _))) => {
                area = Some(parse_circle(take(2)?)?)
            }
            "bybox" if !matches!(area, Some((Shape::Circle { .. }, _))) => {
                area = Some(parse_box(take(3)?)?)
            }
            _ => return Err(SYNTAX),
        }
    }
    if (to.is_some() || may_store && is_search) && details != Details::default() {
        let culprit = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
        let text = "ERR {} is not compatible with WITHDIST, WITHHASH and WITHCOORD options";
        return Err(Error::quoting(text, culprit.as_bytes()));
    }
    let missing = |options| {
        Error::quoting(
            &format!("ERR exactly one of {options} can be specified for {{}}"),
            syntax.word(0),
        )
    };
    let centre = centre.ok_or_else(|| missing("FROMMEMBER or FROMLONLAT"))?;
    let (shape, unit) = area.ok_or_else(|| missing("BYRADIUS and BYBOX"))?;
    match count {
        None if takes_any => {
            return Err(Error::Invalid("ERR the ANY argument requires COUNT argument"));
        }
        Some(_) if !takes_any => farthest_first = farthest_first.or(Some(false)),
        _ => {}
    }
    details.distance |= stores_distance;
    let count = count.unwrap_or(u64::MAX);
    Ok((Search { centre, shape, unit, farthest_first, count, takes_any, details }, to))
}

fn parse_centre(words: Arguments<'_>) -> Result<Centre<'_>, Error> {
    let Point { longitude, latitude } = parse_point(words.at(0), words.at(1))?;
    Ok(Centre::Point { longitude: Real::new(longitude), latitude: Real::new(latitude) })
}

fn parse_circle(words: Arguments<'_>) -> Result<(Shape, Unit), Error> {
    let radius = double::parse(words.at(0)).ok_or(Error::Invalid("ERR need numeric radius"))?;
    if radius < 0.0 {
        return Err(Error::Invalid("ERR radius cannot be negative"));
    }
    let unit = Unit::parse(words.at(1))?;
    Ok((Shape::Circle { radius_m: Real::new(radius * unit.metres()) }, unit))
}

fn parse_box(words: Arguments<'_>) -> Result<(Shape, Unit), Error> {
    let width = double::parse(words.at(0)).ok_or(Error::Invalid("ERR need numeric width"))?;
    let height = double::parse(words.at(1)).ok_or(Error::Invalid("ERR need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::Invalid("ERR height or width cannot be negative"));
    }
    let unit = Unit::parse(words.at(2))?;
    let [width_m, height_m] = [width, height].map(|side| Real::new(side * unit.metres()));
    Ok((Shape::Box { width_m, height_m }, unit))
}
