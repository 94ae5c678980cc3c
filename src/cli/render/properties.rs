//! Properties of pools and datasets alike.

use clap::ValueEnum;
use serde_json::{Value as Json, json};

use super::{Column, Style, Table, object};
use crate::cli::properties::{Owner, Picked};
use crate::pool::api::{Property, Source, Value};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Field {
    Name,
    Property,
    Value,
    Source,
    /// For a dataset, the value that came with a stream
    Received,
    /// Name, property, value and source
    All,
}

/// The table of `get`.
pub fn get(picked: &[Picked<'_, impl Owner>], fields: &[Field], style: Style) -> String {
    const HEADINGS: [&str; 5] = ["NAME", "PROPERTY", "VALUE", "SOURCE", "RECEIVED"];
    let expand = |&field: &Field| match field {
        Field::All => 0..Field::Received as usize,
        field => field as usize..field as usize + 1,
    };
    if picked.iter().all(|(_, properties)| properties.is_empty()) {
        return String::new();
    }
    let shown: Vec<_> = fields.iter().flat_map(expand).collect();
    let mut table = Table::new(shown.iter().map(|&index| Column::left(HEADINGS[index])));
    for (owner, properties) in picked {
        for Property { name, value, source, received } in properties {
            let received = style.value(received.as_ref().unwrap_or(&Value::Absent));
            let cells = [
                owner.name().into(),
                name.clone(),
                style.value(value),
                source_text(source),
                received,
            ];
            table.push(shown.iter().map(|&index| cells[index].clone()));
        }
    }
    table.render(style)
}

fn source_text(source: &Source) -> String {
    match source {
        Source::None => "-".into(),
        Source::Default => "default".into(),
        Source::Local => "local".into(),
        Source::Received => "received".into(),
        Source::Inherited(parent) => format!("inherited from {parent}"),
    }
}

pub(super) fn json(properties: &[Property], style: Style) -> Json {
    object(properties.iter().filter(|property| property.name != "name").map(|property| {
        let (kind, data) = match &property.source {
            Source::None => ("NONE", "-"),
            Source::Default => ("DEFAULT", "-"),
            Source::Local => ("LOCAL", "-"),
            Source::Received => ("RECEIVED", "-"),
            Source::Inherited(parent) => ("INHERITED", parent.as_str()),
        };
        let source = json!({ "type": kind, "data": data });
        let mut entry = json!({ "value": style.json_value(&property.value), "source": source });
        if let Some(received) = &property.received {
            entry["received_value"] = style.json_value(received);
        }
        (property.name.clone(), entry)
    }))
}
