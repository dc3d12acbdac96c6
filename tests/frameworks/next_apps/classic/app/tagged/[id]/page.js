import { cached, query } from "../../../origin";

export const generateStaticParams = () => [];

export default async function Page({ params }) {
  const { id } = await params;
  return <main>{await query(id, cached(id))}</main>;
}
