//! Places, the grid that gives them scores, and the distances between them, as Redis has them.
//!
//! Sines and their kin come from the `libm` crate, which gives the same bits on every platform.

use std::f64::consts::PI;
use std::ops::Range;

use libm::{asin, cos, sin};

use crate::store::encoding::{Operand, tagged};

const RADIUS_M: f64 = 6_372_797.560_856;
/// Half the width of the Mercator projection, and the latitude where that is square.
const HALF_WORLD_M: f64 = 20_037_726.37;
const MAX_LATITUDE: f64 = 85.051_128_78;
const MAX_LONGITUDE: f64 = 180.0;
const RADIANS: f64 = PI / 180.0;
/// A score has this many bits of each coordinate.
const FINEST: u32 = 26;

/// A double that can be an operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Real(u64);

impl Real {
    pub fn new(number: f64) -> Self {
        Self(number.to_bits())
    }

    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

impl Operand<'_> for Real {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.0.to_le_bytes());
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Some(Self(u64::from_le_bytes(input.split_off(..8)?.try_into().ok()?)))
    }
}

/// In degrees.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// The middle of the cell that a score names.
    pub fn of_score(score: f64) -> Self {
        let bits = score as u64;
        let cell = Cell { column: even_bits(bits >> 1), row: even_bits(bits), depth: FINEST };
        let middle =
            |span: Range<f64>, most: f64| ((span.start + span.end) / 2.0).clamp(-most, most);
        Self {
            longitude: middle(cell.longitudes(), MAX_LONGITUDE),
            latitude: middle(cell.latitudes(), MAX_LATITUDE),
        }
    }

    pub fn is_valid(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> f64 {
        self.cell(FINEST, MAX_LATITUDE).bits() as f64
    }

    /// The standard name of a place, whose grid reaches the poles.
    pub fn geohash(self) -> [u8; 11] {
        let (bits, mut text) = (self.cell(FINEST, 90.0).bits(), [b'0'; 11]);
        for (place, letter) in text[..10].iter_mut().enumerate() {
            *letter = b"0123456789bcdefghjkmnpqrstuvwxyz"[(bits >> (47 - 5 * place)) as usize % 32];
        }
        text
    }

    /// By the haversine formula.
    pub fn distance_m(self, to: Self) -> f64 {
        let across = sin((to.longitude * RADIANS - self.longitude * RADIANS) / 2.0);
        if across == 0.0 {
            return self.northing_m(to);
        }
        let (from, to) = (self.latitude * RADIANS, to.latitude * RADIANS);
        let up = sin((to - from) / 2.0);
        2.0 * RADIUS_M * asin((up * up + cos(from) * cos(to) * across * across).min(1.0).sqrt())
    }

    fn northing_m(self, to: Self) -> f64 {
        RADIUS_M * (to.latitude * RADIANS - self.latitude * RADIANS).abs()
    }

    fn cell(self, depth: u32, max_latitude: f64) -> Cell {
        let index = |degrees: f64, most: f64| {
            ((degrees + most) / (2.0 * most) * f64::from(1 << depth)) as u32
        };
        Cell {
            column: index(self.longitude, MAX_LONGITUDE),
            row: index(self.latitude, max_latitude),
            depth,
        }
    }
}

/// One square of a grid with `2^depth` on each side.
#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST - self.depth))) as f64;
        score(self.bits())..score(self.bits().wrapping_add(1))
    }

    fn longitudes(self) -> Range<f64> {
        self.degrees(self.column, MAX_LONGITUDE)
    }

    fn latitudes(self) -> Range<f64> {
        self.degrees(self.row, MAX_LATITUDE)
    }

    fn degrees(self, index: u32, most: f64) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << self.depth) * (2.0 * most) - most;
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    /// The grid wraps round both ways.
    fn neighbour(self, east: i32, north: i32) -> Self {
        let moved = |index: u32, by| {
            if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.depth) }
        };
        Self { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }
}

/// Masks of alternating runs of 32, 16, and so on down to 1 bit.
const MASKS: [u64; 6] = [
    0x0000_0000_ffff_ffff,
    0x0000_ffff_0000_ffff,
    0x00ff_00ff_00ff_00ff,
    0x0f0f_0f0f_0f0f_0f0f,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

/// Puts a zero above each bit.
fn spread(number: u32) -> u64 {
    (1..6).fold(number.into(), |bits: u64, step| (bits | bits << (32 >> step)) & MASKS[step])
}

fn even_bits(bits: u64) -> u32 {
    (0..5).rev().fold(bits & MASKS[5], |bits, step| (bits | bits >> (16 >> step)) & MASKS[step])
        as u32
}

tagged! {
    enum Shape {
        0 => Circle { radius_m: Real },
        1 => Box { width_m: Real, height_m: Real },
    }
}

impl Shape {
    /// How far a point is from the centre, if it is within the shape.
    pub(super) fn distance_m(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Self::Circle { radius_m } => {
                Some(centre.distance_m(point)).filter(|it| *it <= radius_m.get())
            }
            Self::Box { width_m, height_m } => {
                let is_within = point.northing_m(centre) <= height_m.get() / 2.0
                    && point.distance_m(Point { latitude: point.latitude, ..centre })
                        <= width_m.get() / 2.0;
                is_within.then(|| centre.distance_m(point))
            }
        }
    }

    /// The scores of up to nine cells that cover it, in the order that Redis searches them.
    pub(super) fn cover(self, centre: Point) -> impl Iterator<Item = Range<f64>> {
        let (east_m, north_m, reach_m) = match self {
            Self::Circle { radius_m } => (radius_m.get(), radius_m.get(), radius_m.get()),
            Self::Box { width_m, height_m } => {
                let (east_m, north_m) = (width_m.get() / 2.0, height_m.get() / 2.0);
                (east_m, north_m, (east_m * east_m + north_m * north_m).sqrt())
            }
        };
        let up = north_m / RADIUS_M / RADIANS;
        let poleward =
            if centre.latitude < 0.0 { centre.latitude - up } else { centre.latitude + up };
        let across = east_m / RADIUS_M / cos(poleward * RADIANS) / RADIANS;
        // Whether a cell goes beyond the shape to one side.
        let passes = |cell: Cell, side| match side {
            (1, 0) => cell.longitudes().end > centre.longitude + across,
            (-1, 0) => cell.longitudes().start < centre.longitude - across,
            (0, 1) => cell.latitudes().end > centre.latitude + up,
            (0, -1) => cell.latitudes().start < centre.latitude - up,
            _ => false,
        };
        const AROUND: [(i32, i32); 9] =
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let mut middle = centre.cell(depth(reach_m, centre.latitude), MAX_LATITUDE);
        if middle.depth > 1
            && !AROUND[1..5].iter().all(|&side| passes(middle.neighbour(side.0, side.1), side))
        {
            middle = centre.cell(middle.depth - 1, MAX_LATITUDE);
        }
        let mut cells = Vec::new();
        for (east, north) in AROUND {
            let is_needless =
                middle.depth > 1 && (passes(middle, (east, 0)) || passes(middle, (0, north)));
            let cell = middle.neighbour(east, north);
            if !is_needless && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells.into_iter().map(Cell::scores)
    }
}

/// Of a grid whose cells are wider than this. They get narrower toward the poles.
fn depth(reach_m: f64, latitude: f64) -> u32 {
    let doublings = (0..FINEST + 4)
        .take_while(|times| reach_m * f64::from(1 << times) < HALF_WORLD_M)
        .count() as u32;
    doublings
        .saturating_sub(1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0))
        .clamp(1, FINEST)
}
