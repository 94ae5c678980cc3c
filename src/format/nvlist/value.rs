//! The types of value, and the few shapes that they reduce to for encoding.

use std::slice;

use super::{FormatError, NvList, error};

const FLAG: u32 = 1;
const STRING: u32 = 9;
pub(super) const BYTE_ARRAY: u32 = 10;
const STRING_ARRAY: u32 = 17;
const LIST: u32 = 19;
const LIST_ARRAY: u32 = 20;

/// What the elements of a type are.
#[derive(Clone, Copy)]
pub(super) enum Element {
    None,
    Number { width: usize },
    String,
    List,
}

/// A type of value, as both encodings see it.
#[derive(Clone, Copy)]
pub(super) struct Type {
    pub id: u32,
    pub element: Element,
    pub is_array: bool,
}

/// The elements of a value. Numbers are zero-extended; strings have no NUL.
pub(super) enum Elements<'a, Lists> {
    None,
    Numbers { width: usize, bits: Vec<u64> },
    Strings(Vec<&'a [u8]>),
    Lists(Lists),
}

pub(super) type Borrowed<'a> = Elements<'a, &'a [NvList]>;
pub(super) type Decoded<'a> = Elements<'a, Vec<NvList>>;

impl Borrowed<'_> {
    pub fn count(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Numbers { bits, .. } => bits.len(),
            Self::Strings(strings) => strings.len(),
            Self::Lists(lists) => lists.len(),
        }
    }
}

/// The bytes before the first NUL.
pub(super) fn c_string(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len())]
}

pub(super) fn text(bytes: &[u8]) -> Result<String, FormatError> {
    String::from_utf8(bytes.to_vec())
        .map_err(|_| error(format!("'{}' is not UTF-8", bytes.escape_ascii())))
}

trait Number: Copy {
    const WIDTH: usize = size_of::<Self>();
    fn pack(self) -> u64;
    fn unpack(bits: u64) -> Self;
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Number for $integer {
            fn pack(self) -> u64 {
                self as u64 & (u64::MAX >> (64 - Self::BITS))
            }
            fn unpack(bits: u64) -> Self {
                bits as Self
            }
        }
    )*};
}
integers!(i8, u8, i16, u16, i32, u32, i64, u64);

impl Number for bool {
    const WIDTH: usize = 4;
    fn pack(self) -> u64 {
        self.into()
    }
    fn unpack(bits: u64) -> Self {
        bits != 0
    }
}

impl Number for f64 {
    fn pack(self) -> u64 {
        self.to_bits()
    }
    fn unpack(bits: u64) -> Self {
        Self::from_bits(bits)
    }
}

fn numbers<N: Number>(numbers: &[N]) -> Borrowed<'static> {
    Elements::Numbers { width: N::WIDTH, bits: numbers.iter().map(|n| n.pack()).collect() }
}

macro_rules! values {
    (
        scalars { $($scalar:ident($scalar_type:ty) = $scalar_id:tt,)* }
        arrays { $($array:ident($array_type:ty) = $array_id:tt,)* }
    ) => {
        #[derive(Clone, Debug, PartialEq)]
        pub enum Value {
            /// A name that says everything by being there.
            Flag,
            String(String),
            /// A string that is not UTF-8, as a path or a comment may be.
            RawString(Vec<u8>),
            StringArray(Vec<String>),
            List(NvList),
            ListArray(Vec<NvList>),
            $($scalar($scalar_type),)*
            $($array(Vec<$array_type>),)*
        }

        impl Type {
            /// The type numbered `id`, if it can have `count` elements.
            pub fn new(id: u32, count: usize) -> Result<Self, FormatError> {
                let (element, is_array) = match id {
                    FLAG => (Element::None, false),
                    STRING | STRING_ARRAY => (Element::String, id == STRING_ARRAY),
                    LIST | LIST_ARRAY => (Element::List, id == LIST_ARRAY),
                    $($scalar_id => (Element::Number { width: <$scalar_type>::WIDTH }, false),)*
                    $($array_id => (Element::Number { width: <$array_type>::WIDTH }, true),)*
                    _ => return Err(error(format!("unknown value type {id}"))),
                };
                if !is_array && count != usize::from(id != FLAG) {
                    return Err(error(format!("a value of type {id} has {count} elements")));
                }
                Ok(Self { id, element, is_array })
            }

            /// Builds a value from as many elements as `Type::new` accepted.
            pub fn assemble(self, elements: Decoded<'_>) -> Result<Value, FormatError> {
                Ok(match elements {
                    Elements::None => Value::Flag,
                    Elements::Lists(lists) if self.is_array => Value::ListArray(lists),
                    Elements::Lists(mut lists) => Value::List(lists.remove(0)),
                    Elements::Strings(strings) if self.is_array => {
                        Value::StringArray(strings.into_iter().map(text).collect::<Result<_, _>>()?)
                    }
                    Elements::Strings(strings) => String::from_utf8(strings[0].to_vec())
                        .map_or_else(|raw| Value::RawString(raw.into_bytes()), Value::String),
                    Elements::Numbers { bits, .. } => match self.id {
                        $($scalar_id => Value::$scalar(Number::unpack(bits[0])),)*
                        $($array_id => Value::$array(bits.into_iter().map(Number::unpack).collect()),)*
                        id => unreachable!("type {id} holds no numbers"),
                    },
                })
            }
        }

        impl Value {
            /// The type's number, whether it is an array, and the elements.
            pub(super) fn parts(&self) -> (u32, bool, Borrowed<'_>) {
                match self {
                    Self::Flag => (FLAG, false, Elements::None),
                    Self::String(text) => {
                        (STRING, false, Elements::Strings(vec![c_string(text.as_bytes())]))
                    }
                    Self::RawString(raw) => (STRING, false, Elements::Strings(vec![c_string(raw)])),
                    Self::StringArray(texts) => {
                        let strings = texts.iter().map(|text| c_string(text.as_bytes()));
                        (STRING_ARRAY, true, Elements::Strings(strings.collect()))
                    }
                    Self::List(list) => (LIST, false, Elements::Lists(slice::from_ref(list))),
                    Self::ListArray(lists) => (LIST_ARRAY, true, Elements::Lists(lists)),
                    $(Self::$scalar(number) => ($scalar_id, false, numbers(&[*number])),)*
                    $(Self::$array(array) => ($array_id, true, numbers(array)),)*
                }
            }

            /// The value as JSON would hold it.
            pub(super) fn serialize_plain<S: serde::Serializer>(
                &self,
                serializer: S,
            ) -> Result<S::Ok, S::Error> {
                use serde::Serialize;
                match self {
                    Self::Flag => true.serialize(serializer),
                    Self::String(text) => text.serialize(serializer),
                    Self::RawString(raw) => String::from_utf8_lossy(raw).serialize(serializer),
                    Self::StringArray(texts) => texts.serialize(serializer),
                    Self::List(list) => list.serialize(serializer),
                    Self::ListArray(lists) => lists.serialize(serializer),
                    $(Self::$scalar(number) => number.serialize(serializer),)*
                    $(Self::$array(array) => array.serialize(serializer),)*
                }
            }

            /// Each number that the value holds, in decimal.
            pub(super) fn decimals(&self) -> Vec<String> {
                match self {
                    $(Self::$scalar(number) => vec![number.to_string()],)*
                    $(Self::$array(array) => array.iter().map(ToString::to_string).collect(),)*
                    _ => Vec::new(),
                }
            }
        }
    };
}

values! {
    scalars {
        Byte(u8) = 2,
        I16(i16) = 3,
        U16(u16) = 4,
        I32(i32) = 5,
        U32(u32) = 6,
        I64(i64) = 7,
        U64(u64) = 8,
        HrTime(i64) = 18,
        Bool(bool) = 21,
        I8(i8) = 22,
        U8(u8) = 23,
        Double(f64) = 27,
    }
    arrays {
        ByteArray(u8) = BYTE_ARRAY,
        I16Array(i16) = 11,
        U16Array(u16) = 12,
        I32Array(i32) = 13,
        U32Array(u32) = 14,
        I64Array(i64) = 15,
        U64Array(u64) = 16,
        BoolArray(bool) = 24,
        I8Array(i8) = 25,
        U8Array(u8) = 26,
    }
}

macro_rules! conversions {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        }
    )*};
}
conversions!(
    u64 => U64, &str => String, String => String, Vec<u64> => U64Array,
    NvList => List, Vec<NvList> => ListArray
);
