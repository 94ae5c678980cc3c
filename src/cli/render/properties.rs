//! Properties of pools and datasets alike.

use clap::ValueEnum;
use serde_json::{Value as Json, json};

use super::{Column, Style, Table, object};
use crate::cli::properties::{Catalogue, Owner, Picked};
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

/// The least widths of the columns of properties and of values.
#[derive(Clone, Copy, Default)]
pub struct Widths(usize, usize);

impl Widths {
    /// OpenZFS makes room for every property that is asked for, whether it is shown or not.
    pub fn of(catalogue: &Catalogue, picked: &[Picked<'_, impl Owner>], style: Style) -> Self {
        let all = picked.iter().flat_map(|(_, properties)| properties).filter(|_| style.openzfs);
        all.fold(Self::default(), |Self(names, values), Property { name, value, .. }| {
            let own = catalogue.openzfs_width(name).max(style.property(name, value).len());
            Self(names.max(name.len()), values.max(own))
        })
    }
}

/// The table of `get`.
pub fn get(
    picked: &[Picked<'_, impl Owner>],
    fields: &[Field],
    widths: Widths,
    style: Style,
) -> String {
    const HEADINGS: [&str; 5] = ["NAME", "PROPERTY", "VALUE", "SOURCE", "RECEIVED"];
    let expand = |&field: &Field| match field {
        Field::All => 0..Field::Received as usize,
        field => field as usize..field as usize + 1,
    };
    if picked.iter().all(|(_, properties)| properties.is_empty()) {
        return String::new();
    }
    let shown: Vec<_> = fields.iter().flat_map(expand).collect();
    let names = picked.iter().map(|(owner, _)| owner.name().len()).max().unwrap_or(0);
    let sources = if style.openzfs { names + "inherited from".len() } else { 0 };
    let least = [0, widths.0, widths.1, sources, 0];
    let mut table =
        Table::new(shown.iter().map(|&index| Column::left(HEADINGS[index]).at_least(least[index])));
    for (owner, properties) in picked {
        for Property { name, value, source, received } in properties {
            let received = style.value(received.as_ref().unwrap_or(&Value::Absent));
            let cells = [
                owner.name().into(),
                name.clone(),
                style.property(name, value),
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

pub fn json_of_vdevs(picked: &[Picked<'_, impl Owner>], style: Style) -> String {
    let vdevs = picked.iter().map(|(vdev, shown)| {
        (vdev.name().into(), json!({ "name": vdev.name(), "properties": json(shown, style) }))
    });
    super::document("zpool get", "vdevs", vdevs)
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
